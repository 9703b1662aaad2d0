"""Independent causes of failure (Cox 1959). A unit fails by whichever comes first, so their hazards add."""

import functools
import json
import math
import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcens.data.causes import has_cause
from jaxcens.data.observations import Observations, Time
from jaxcens.families import weibull_profile
from jaxcens.families.catalogue.weibull import Weibull
from jaxcens.families.composite import KINDS, Composite, Recipe, time_among_failures
from jaxcens.families.expectation import expectation_on_panels, landmarks
from jaxcens.families.location_scale import WeibullForm
from jaxcens.families.traits import Shortcut
from jaxcens.numerics import linalg
from jaxcens.numerics.derivatives import MANY
from jaxcens.numerics.logs import log
from jaxcens.numerics.newton import Optimum
from jaxcens.numerics.rules import cut_exponential_rule
from jaxcens.numerics.special import log_failure_chance, log_sum
from jaxcens.numerics.structure import Covariance
from jaxcens.numerics.tolerances import last_cubic_step
from jaxcens.numerics.vector import choose, computed_once, row_max, row_sum
from jaxcens.runtime.tracing import working_dtype

# The one label of `competing(weibull)`, until the data say what the causes are.
EVERY_CAUSE = ""
_SPENT = 30.0


def written_label(label: str) -> str:
    return label if re.fullmatch(r"\w([\w -]*\w)?", label) else json.dumps(label, ensure_ascii=False)


class Competing(Composite):
    kind = "competing"
    parts_are_causes = True

    @classmethod
    def _attributes(cls, recipe: Recipe) -> dict[str, Any]:
        pairs = list(zip(recipe.labels, recipe.parts, strict=True))
        formulas = dict.fromkeys(part.survival_formula for part in recipe.parts)
        named = (f"{written_label(x)}={part.name}" if x else part.name for x, part in pairs)
        return {
            "name": f"competing({','.join(named)})",
            "survival_formula": f"the product over the causes of {' or '.join(formulas)}",
            "_causes": recipe.labels,
            "_masking": recipe.masking,
            "_cost": 2 * sum(part._cost for part in recipe.parts),
        }

    @classmethod
    def views(cls) -> dict[str, tuple[int, ...]]:
        every = range(len(cls._causes))
        others = {f"without {label}": tuple(k for k in every if k != j) for j, label in enumerate(cls._causes)}
        return others | super().views()

    @classmethod
    def parameters_of_cause(cls, j: int) -> list[str]:
        return [cls.called(cls.recipe, j, name) for name in cls.recipe.parts[j].parameters]

    def log_survival_at(self, time: Time) -> Array:
        return linalg.total(part.log_survival_at(time) for part in self.parts)

    def log_cumulative_hazard_at(self, time: Time) -> Array:
        return log_sum([part.log_cumulative_hazard_at(time) for part in self.parts])

    def log_cause_hazards_at(self, time: Time) -> list[Array]:
        return [part.log_hazard_at(time) for part in self.parts]

    def log_hazard_at(self, time: Time) -> Array:
        return log_sum(self.log_cause_hazards_at(time))

    def log_shares_at(self, time: Time) -> list[Array]:
        hazards = self.log_cause_hazards_at(time)
        return [x - log_sum(hazards) for x in hazards]

    def log_shares_between(self, lower: Time, upper: Time, left: Any) -> list[Array]:
        """Each cause's share of the failures in an interval: its own chance there, times the others' mean survival."""
        parts, chances, tiny = self.parts, [], jnp.finfo(upper.value.dtype).tiny ** 0.25
        at_lower = [jnp.where(left, 0, -part.log_survival_at(lower)) for part in parts]
        # A sharp cause is a step among a diffuse one's quantiles. Ending where no unit is left puts it among the nodes.
        ends = (self._axis(part.time_at_hazard(x + _SPENT)) for part, x in zip(parts, at_lower, strict=True))
        end = self._time_on_axis(lax.stop_gradient(functools.reduce(jnp.fmin, ends)))
        upper = choose(self._axis(end) < self._axis(upper), end, upper)
        for j, (part, begun) in enumerate(zip(parts, at_lower, strict=True)):
            span = jnp.clip(-part.log_survival_at(upper) - begun, tiny, 1 / tiny)
            further, weight = cut_exponential_rule(span)
            times = part.time_at_hazard(begun + further)
            if part.traits.may_never_fail:  # once all that it can strike have failed, its hazard tells no time
                times = choose(self._axis(times) < self._axis(upper), times, upper)
            terms = jnp.log(weight) + linalg.total(
                other.log_survival_at(times) for k, other in enumerate(parts) if k != j
            )
            top = lax.stop_gradient(row_max(terms))
            mean = row_sum(jnp.exp(jnp.where(terms - top > -80, terms - top, -80)))
            chances.append(log_failure_chance(log(span)) - begun + top + log(mean))
        return [x - log_sum(chances) for x in chances]

    def expected_value_of(self, function: Callable[[Time], Array], age: Time | None = None) -> Array:
        def edges_of(part: Any) -> Array:
            return self._axis(landmarks(part, survived=0 if age is None else -part.log_survival_at(age)))

        edges = list(map(edges_of, self.simple_parts()))
        ends = map(edges_of, self.parts) if any(isinstance(part, Composite) for part in self.parts) else edges
        spent = functools.reduce(jnp.fmin, (own[-1] for own in ends))
        edges += [jnp.full_like(edges[0], math.log(x)) for x in self.stress_changes()]
        found = expectation_on_panels(self, function, edges, -jnp.inf if age is None else self._axis(age), spent)
        return jnp.full_like(found, jnp.inf) if self._may_never_fail else found

    def rough_axis(self, cumulative_hazard: Array) -> Array:
        places = (self._axis(time_among_failures(part, cumulative_hazard)) for part in self.parts)
        return functools.reduce(jnp.minimum, places)

    def time_at_hazard(self, cumulative_hazard: Array) -> Time:
        if not all(issubclass(part, WeibullForm) for part in self.recipe.parts):
            return self.solved_time_at_hazard(cumulative_hazard)
        goal = log(jnp.asarray(cumulative_hazard, working_dtype(self, cumulative_hazard)))
        return Time.from_log(_weibull_root([(part.slope, part.location) for part in self.parts], goal))  # type: ignore[attr-defined]

    @classmethod
    def shared_out(cls, data: Observations, which: Any) -> tuple[list[Observations], dict[str, Array]]:
        """A masked failure is split among its causes, and unevenly, lest causes that are always masked start alike."""
        causes = range(len(cls._causes))

        def shares(mask: Any, time: Time) -> list[Array]:
            late = cls._axis(time) > (data.first_failure(cls._axis) + data.last(cls._axis)) / 2
            leanings = [
                (True if mask is None else has_cause(mask, j)) * jnp.where(late, 1.0 + j, len(causes) - j)
                for j in causes
            ]
            whole = sum(leanings)
            return [(x / whole).astype(data.dtype) for x in leanings]

        def own(exact: Array, between: Array) -> Observations:
            counts = [data.right_count, data.exact_count * (1 - exact), data.between_count * (1 - between)]
            return data._replace(
                exact_count=data.exact_count * exact,
                between_count=data.between_count * between,
                right=jax.tree.map(lambda *x: jnp.concatenate(x), data.right, data.exact, data.upper),
                right_count=jnp.concatenate(counts),
                exact_cause=None,
                between_cause=None,
            )

        return list(map(own, shares(data.exact_cause, data.exact), shares(data.between_cause, data.upper))), {}

    @classmethod
    def _shortcut(cls, data: Observations) -> Shortcut | None:
        """With every cause known, each Weibull is fitted alone, and the others' failures are censored units to it."""
        recipe = cls.recipe
        if data.sole_causes is None or not data.right_censored_only or recipe.tied or set(recipe.parts) != {Weibull}:
            return None
        counts = [jnp.where(data.exact_cause == 2**j, data.exact_count, 0) for j in range(len(recipe.parts))]

        def maximise(wanted: Array) -> Optimum:
            each = [weibull_profile.solve(data, wanted, own) for own in counts]
            size, zero = range(2 * len(each)), jnp.zeros_like(each[0].value)
            within = [
                [each[i // 2].covariance.within[i % 2][j % 2] if i // 2 == j // 2 else zero for j in size] for i in size
            ]
            params, value = tuple(x for one in each for x in one.params), linalg.total(one.value for one in each)
            converged = functools.reduce(jnp.logical_and, (one.converged for one in each))
            matrix = tuple(map(tuple, within))
            return Optimum(params, value, Covariance(linalg.stack(matrix) if len(size) > MANY else matrix), converged)

        def near_maximum(mle: Any) -> Any:
            each = [weibull_profile.near_maximum(data, part, own) for part, own in zip(mle.parts, counts, strict=True)]
            return lambda dist: linalg.total(loglik(part) for loglik, part in zip(each, dist.parts, strict=True))

        return Shortcut(maximise, near_maximum)


@jax.custom_jvp
def _weibull_root(lines: Any, goal: Array) -> Array:
    """The y at which Σ exp(slope (y - location)) is exp(goal), by Halley's method. The sum's log is convex."""
    tolerance = last_cubic_step(goal.dtype) / 4

    def advance(state: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        count, y, _ = state
        terms = computed_once([jnp.exp(slope * (y - location) - goal) for slope, location in lines])
        total, first, second = (
            linalg.total(x * line[0] ** power for x, line in zip(terms, lines, strict=True)) for power in range(3)
        )
        excess = log(total)
        step = computed_once(
            excess * total * first / (first**2 - excess * jnp.minimum(second * total - first**2, first**2) / 2)
        )
        return count + 1, y - step, (jnp.abs(step) * second > tolerance * first).any()

    start = functools.reduce(jnp.minimum, (location + goal * (1 / slope) for slope, location in lines))
    return lax.while_loop(lambda state: (state[0] < 50) & state[2], advance, (0, start, jnp.asarray(True)))[1]


@_weibull_root.defjvp
def _weibull_root_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    def excess(lines: Any, goal: Array, y: Array) -> Array:
        return linalg.total(jnp.exp(slope * (y - location) - goal) for slope, location in lines)

    y = _weibull_root(*primals)
    pull = jax.jvp(functools.partial(excess, y=y), primals, tangents)[1]
    return y, -pull / jax.jvp(functools.partial(excess, *primals), (y,), (jnp.ones_like(y),))[1]


KINDS[Competing.kind] = Competing
