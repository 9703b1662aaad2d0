"""Each scheme's mean sample: quadrature nodes as rows, with the expected number of units at each as its count.

The log-likelihood is linear in the counts, so the mean sample's is the expected log-likelihood, and its observed
information is the expected information. Nodes are logits of p = F(t). All samples here have the internal axes.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import betainc

from jaxcens.data.observations import Time
from jaxcens.data.rows import Intervals, Rows
from jaxcens.data.sample import Sample
from jaxcens.families.distribution import Distribution
from jaxcens.numerics.rules import beta_rule, log_beta_kernel, logit_rule, rank_edges
from jaxcens.numerics.special import log_beta, log_failure_chance
from jaxcens.numerics.tolerances import half_the_digits
from jaxcens.runtime.tracing import working_dtype


def _time(dist: Distribution, logit: Array) -> Array:
    return dist.time_at_hazard(jax.nn.softplus(logit)).value


def _logit(dist: Distribution, time: Time) -> Array:
    log_hazard = jnp.clip(dist.log_cumulative_hazard_at(time), -41.0, 6.0)
    return jnp.clip(log_failure_chance(log_hazard) + jnp.exp(log_hazard), -40, 40)


def _kinks(dist: Any) -> list[Array]:
    """The logits at which a change of stress makes the hazard jump."""
    return [_logit(dist, Time.of(time)) for time in dist.stress_changes()]


def _assemble(exact: list[Rows], right: list[Rows], between: list[Intervals], groups: tuple[str, ...] = ()) -> Sample:
    """Join the parts, and give no weight to nodes so far out that their times underflow, overflow or coincide."""

    def joined(parts: list[Any]) -> Any:
        return jax.tree.map(lambda *columns: jnp.concatenate([jnp.atleast_1d(x) for x in columns]), *parts)

    def usable(rows: Rows) -> Rows:
        return Rows(rows.time, jnp.where((rows.time != 0) & jnp.isfinite(rows.time), rows.count, 0))

    failures = usable(joined(exact))
    lower, upper, count, _ = joined([Intervals(*[failures.time[:0]] * 3), *between])
    distinct = ((lower == 0) | (upper - lower > jnp.abs(upper) * half_the_digits(upper.dtype))) & (upper < jnp.inf)
    unknown = jnp.full((), jnp.nan, upper.dtype)
    gaps = Intervals(lower, upper, jnp.where(distinct, count, 0))
    return Sample(failures, usable(joined(right)), gaps, unknown, unknown, groups=groups)


def stopping_mean_sample(
    dist: Distribution, n: Any, skip: int, k: Any = None, r: Any = None, t1: Any = None, t2: Any = None
) -> Sample:
    """A unit that fails at t is seen to if fewer of the others failed first than the rule then allows."""
    dtype = working_dtype(dist)
    clocks = {name: jnp.asarray(time, dtype) for name, time in (("t1", t1), ("t2", t2)) if time is not None}
    at = {name: _logit(dist, Time.of(time)) for name, time in clocks.items()}
    ranks = [rank for rank in (k, r, skip + 1) if rank is not None]
    logit, weight = logit_rule([*at.values(), *_kinks(dist), *(rank_edges(rank, n, dtype) for rank in ranks)], dtype)
    time = _time(dist, logit)
    early, late = logit < at.get("t1", -jnp.inf), logit > at.get("t2", jnp.inf)
    k, limit = 0 if k is None else k, n if r is None else r

    def others_reach(count: Any, logit: Array) -> Array:
        """The chance that at least `count` of the other n - 1 units have failed."""
        count = lax.stop_gradient(jnp.asarray(count, dtype))
        inner = jnp.clip(count, 1, jnp.maximum(n - 1, 1))
        p = jnp.minimum(jax.nn.sigmoid(logit), 1 - jnp.finfo(dtype).eps)
        return jnp.where(count < 1, 1, jnp.where(count > n - 1, 0, betainc(inner, jnp.maximum(n - inner, 1), p)))

    def order_statistic(rank: Any) -> Array:
        a, b = jnp.asarray(rank, dtype), jnp.asarray(n + 1 - rank, dtype)
        return weight * jnp.exp(log_beta_kernel(logit, a, b) - log_beta(a, b))

    allowed = jnp.maximum(jnp.where(early, n, jnp.where(late, k, limit)), skip)
    seen = others_reach(skip, logit) - others_reach(allowed, logit)
    exact = [Rows(time, n * weight * jnp.exp(log_beta_kernel(logit, 1, 1)) * seen)]
    at_rank = jnp.where(late, jnp.where(k > 0, n - k, 0), jnp.where(early, 0, n - limit))
    right = [Rows(time, at_rank * order_statistic(jnp.where(late, jnp.maximum(k, 1), limit)))]
    if t1 is not None:
        right.append(Rows(clocks["t1"], n * jax.nn.sigmoid(-at["t1"]) * others_reach(limit, at["t1"])))
    if t2 is not None:
        stopped = others_reach(k, at["t2"]) - others_reach(limit, at["t2"])
        right.append(Rows(clocks["t2"], n * jax.nn.sigmoid(-at["t2"]) * stopped))
    between = []
    if skip:
        reached = ~late | (k > 0)
        between.append(Intervals(jnp.zeros_like(time), time, jnp.where(reached, skip, 0) * order_statistic(skip + 1)))
    if skip and t2 is not None:
        all_hidden = n * jax.nn.sigmoid(at["t2"]) * (1 - others_reach(skip, at["t2"]))
        between.append(Intervals(jnp.zeros((), dtype), clocks["t2"], jnp.where(k > 0, 0, all_hidden)))
    return _assemble(exact, right, between)


def ranks_mean_sample(dist: Distribution, n: int, ranks: tuple[int, ...]) -> Sample:
    """Given one order statistic, a later one is an order statistic of the units left."""
    dtype = working_dtype(dist)
    rank = jnp.asarray(ranks, dtype)
    logit, weight = beta_rule(rank, n + 1 - rank)
    time = _time(dist, logit)
    hidden = np.diff(ranks, prepend=0) - 1
    between = [Intervals(jnp.zeros_like(time[:, 0]), time[:, 0], int(hidden[0]) * weight[:, 0])]
    if len(gaps := np.flatnonzero(hidden[1:]) + 1):
        step, step_weight = beta_rule(rank[gaps] - rank[gaps - 1], n + 1 - rank[gaps])
        upper = dist.time_at_hazard(jax.nn.softplus(logit[:, gaps - 1]) + jax.nn.softplus(step)[:, None]).value
        count = jnp.asarray(hidden[gaps], dtype) * weight[:, gaps - 1] * step_weight[:, None]
        between.append(
            Intervals(jnp.broadcast_to(time[:, gaps - 1], upper.shape).ravel(), upper.ravel(), count.ravel())
        )
    right = Rows(time[:, -1], (n - ranks[-1]) * weight[:, -1])
    return _assemble([Rows(time.ravel(), weight.ravel())], [right], between)


def joint_mean_sample(dist: Distribution, sizes: tuple[int, ...], r: Any) -> Sample:
    """A unit is on test while fewer than r of the others have failed; it is censored as that chance falls."""
    dtype, total, groups = working_dtype(dist), sum(sizes), len(sizes)
    dist = jax.tree.map(lambda value: jnp.broadcast_to(jnp.asarray(value, dtype), (groups,)), dist)
    turning = _times_of_counts(lax.stop_gradient(dist), sizes, total * jax.nn.sigmoid(rank_edges(r, total, dtype)))
    edges = lax.stop_gradient(_logit(dist, turning))
    # The count of failures is a sum of binomials: invert its generating function at the roots of unity.
    roots = jnp.exp(2j * jnp.pi * jnp.arange(total, dtype=dtype) / total)
    below_r = jnp.fft.fft((jnp.arange(total) < r).astype(dtype)) / total

    def one_group(own: Distribution, own_edges: Array, others: Array, size: Array) -> tuple[Rows, Rows]:
        def on_test(logit: Array) -> Array:
            time = jax.tree.map(lambda x: x[:, None], own.time_at_hazard(jax.nn.softplus(logit)))
            p = jax.nn.sigmoid(_logit(dist, time))[..., None]
            factors = 1 - p + p * roots
            factors = jnp.where(factors == 0, jnp.finfo(dtype).eps, factors)
            return (jnp.exp((others[:, None] * jnp.log(factors)).sum(1)) * below_r).sum(-1).real

        logit, weight = logit_rule([own_edges], dtype)
        chance, change = jax.jvp(on_test, (logit,), (jnp.ones_like(logit),))
        time, running = _time(own, logit), size * weight * jax.nn.sigmoid(-logit)
        return Rows(time, running * jax.nn.sigmoid(logit) * chance), Rows(time, -running * change)

    size = jnp.asarray(sizes, dtype)
    exact, right = jax.vmap(one_group, out_axes=1)(dist, edges.T, size - jnp.eye(groups, dtype=dtype), size)
    return _assemble([exact], [right], [], tuple(str(g + 1) for g in range(groups)))


def _times_of_counts(dist: Distribution, sizes: tuple[int, ...], counts: Array) -> Time:
    """A column of the times by which these numbers of failures are expected, by bisection."""
    reach = dist.traits.axis(dist.time_at_hazard(jnp.asarray([[1e-17], [40.0]], counts.dtype)))
    on_axis = dist.traits.time_on_axis

    def halve(_: Any, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) / 2
        failed = jax.nn.sigmoid(_logit(dist, on_axis(middle[:, None]))) @ jnp.asarray(sizes, counts.dtype)
        return jnp.where(failed < counts, middle, bracket[0]), jnp.where(failed < counts, bracket[1], middle)

    bracket = jnp.full_like(counts, reach.min()), jnp.full_like(counts, reach.max())
    return on_axis(lax.fori_loop(0, 40, halve, bracket)[1][:, None])


def progressive_mean_sample(
    dist: Distribution, running: np.ndarray, planned: int, least: Any = 0, earliest: Any = None, latest: Any = None
) -> Sample:
    """Withdrawn units fail too, unseen. Given how many of all n have failed, the number seen is a Markov chain.

    `running` holds the units on test before each failure. Before the time `earliest` every failure is seen; then only
    the first `planned`; and after `latest`, only the first `least`.
    """
    dtype, n, last = working_dtype(dist), int(running[0]), len(running) - 1
    seen = np.zeros((n, last + 1))
    seen[0, 0] = 1
    next_is_seen = np.minimum(running / (n - np.arange(n))[:, None], 1)
    for failed in range(1, n):
        moving = seen[failed - 1] * next_is_seen[failed - 1]
        seen[failed] = seen[failed - 1] - moving + np.roll(moving, 1)
    chance = jnp.asarray((seen * next_is_seen)[:, :-1], dtype)
    rank, leaving = jnp.arange(1, last + 1), jnp.asarray(-np.diff(running) - 1, dtype)

    clocks = {name: jnp.asarray(t, dtype) for name, t in (("t1", earliest), ("t2", latest)) if t is not None}
    at = {name: _logit(dist, Time.of(time)) for name, time in clocks.items()}
    shares = 1 - np.cumprod(running[:-1] / (running[:-1] + 1))[np.linspace(0, last - 1, 5).astype(int)]
    edges = [rank_edges(share * (n + 1), n, dtype) for share in shares]
    logit, weight = logit_rule([*edges, *_kinks(dist), *at.values()], dtype)
    order = jnp.arange(1, n + 1, dtype=dtype)

    def density(logit: Array) -> Array:
        return jnp.exp(log_beta_kernel(logit[..., None], order, n + 1 - order) - log_beta(order, n + 1 - order))

    def expected(count: Any) -> Rows:
        """`count` gives the units at each rank, from the most failures that the test then sees."""
        counts = density(logit) @ (chance @ jnp.stack(list(map(count, (last + 1, planned, least))), 1).astype(dtype))
        late = jnp.where(logit < at.get("t2", jnp.inf), counts[:, 1], counts[:, 2])
        return Rows(_time(dist, logit), weight * jnp.where(logit < at.get("t1", -jnp.inf), counts[:, 0], late))

    right = [expected(lambda most: jnp.where(rank == most, running[:-1] - 1, jnp.where(rank < most, leaving, 0)))]
    awaited = {"t1": rank > planned, "t2": (rank > least) & (rank <= planned)}
    right += [Rows(time, density(at[t]) @ chance @ awaited[t] / jax.nn.sigmoid(at[t])) for t, time in clocks.items()]
    return _assemble([expected(lambda most: rank <= most)], right, [])


def random_mean_sample(dist: Distribution, n: int, censor: Any) -> Sample:
    dtype = working_dtype(dist)
    turning = censor.time_at_hazard(jax.nn.softplus(jnp.asarray([-36, -9, -4, -2, 0, 2, 4, 9, 36], dtype)))
    life, weight = logit_rule([_logit(dist, turning), *_kinks(dist)], dtype)
    failing = Time.of(_time(dist, life))
    exact = Rows(failing.value, n * weight * jnp.exp(log_beta_kernel(life, 1, 1) + censor.log_survival_at(failing)))
    limit, weight = logit_rule([jnp.linspace(-8, 8, 17, dtype=dtype)], dtype)
    leaving = censor.time_at_hazard(jax.nn.softplus(limit))
    right = Rows(leaving.value, n * weight * jnp.exp(log_beta_kernel(limit, 1, 1) + dist.log_survival_at(leaving)))
    return _assemble([exact], [right], [])
