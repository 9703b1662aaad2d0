"""Every family against every scheme."""

import dataclasses
import functools
from pathlib import Path

import jax
import numpy as np
import pytest
from oracles import (
    IN_SETS,
    LOG_SURVIVAL,
    MEMBERS,
    SCHEMES,
    assert_within_errors,
    in_scipy,
    run_test,
    scipy_loglik,
    values_of,
)
from scipy import stats

import jaxcens as jc
from jaxcens.data.rows import Intervals, Rows
from jaxcens.data.sample import record_of, without_scheme
from jaxcens.families import FAMILIES
from jaxcens.families.base import LONG_SEARCH_COST
from jaxcens.schemes import SCHEMES as REGISTERED

PLAIN_TESTS, SIMULATED = 150, 1024
# One worker takes all of a family's cases, so that they share its compilations.
QUICK = ("weibull", "exponential", "lognormal", "generalized-exponential", "chen")
CASES = {
    f: pytest.param(f, marks=[pytest.mark.xdist_group(f), *[pytest.mark.exhaustive] * (f not in QUICK)])
    for f in MEMBERS
}
families = pytest.mark.parametrize("family", list(CASES.values()))
with_a_scale = pytest.mark.parametrize(
    "family", [CASES[f] for f in MEMBERS if {"scale", "mu"} & {*FAMILIES[f].parameters}]
)


def test_every_family_and_scheme_takes_part():
    assert set(MEMBERS) == set(LOG_SURVIVAL) == set(FAMILIES)
    manual = (Path(__file__).parents[1] / "docs" / "fitting.md").read_text()
    assert [name for name, family in FAMILIES.items() if f"| `{name}` | `{family.__name__}` |" not in manual] == []
    # These draw more than one life for each unit, or need other sizes, so they have oracles of their own in `parts`.
    # One that measures wear has its own in `degradation`.
    apart = {"ranked-set", "dropouts", "binomial-inspections", "balanced-joint-progressive", "measured"}
    assert {scheme.name for scheme in SCHEMES} == {
        name for name, x in REGISTERED.items() if not x.watches_repairs
    } - apart


@functools.cache
def plain_tests(family, scheme):
    """Tests run unit by unit on SciPy's draws: each unit's (lower, upper, group), and the stopping times."""
    rng = np.random.default_rng(11)
    draws = in_scipy(MEMBERS[family][0]).rvs((PLAIN_TESTS, 20), random_state=rng)
    return tuple(map(np.array, zip(*(run_test(scheme, lifetimes, rng) for lifetimes in draws), strict=True)))


def as_samples(units, unit=1.0):
    """The first group of each test, in one layout for all schemes, which spares a compilation for each."""
    lower, upper, own = units[..., 0] * unit, units[..., 1] * unit, (units[..., 2] == 0) * 1.0
    exact, running = lower == upper, upper == np.inf
    return without_scheme(
        Rows(lower, own * exact), Rows(lower, own * running), Intervals(lower, upper, own * ~exact * ~running)
    )


@functools.cache
def batch_fit(family, unit=1.0):
    """Two tests under each scheme."""
    return jc.fit(family, as_samples(np.concatenate([plain_tests(family, scheme)[0][:2] for scheme in SCHEMES]), unit))


@families
def test_likelihood_and_derivatives(family, x64):
    dist = MEMBERS[family][0]
    for scheme in SCHEMES:
        sample = as_samples(plain_tests(family, scheme)[0][0])
        assert jc.loglik(dist, sample) == pytest.approx(scipy_loglik(in_scipy(dist), record_of(sample)), rel=1e-9)
        check = jc.check_gradients(dist, sample)
        assert check.passed, (scheme, check)


@families
@pytest.mark.slow
def test_a_batch_equals_a_loop(family):
    batch = batch_fit(family)
    found = np.flatnonzero(batch.status == "converged")
    assert len(found) >= (0.9 if FAMILIES[family]._cost < LONG_SEARCH_COST else 0.2) * len(batch.status)
    for i in found:
        one = jc.fit(family, batch.sample[i], interval="log-wald")
        assert one.loglik == pytest.approx(batch.loglik[i], rel=1e-9, abs=1e-9)
        assert one.estimate("median") == pytest.approx(batch.estimate("median")[i], rel=1e-7)
        on_edge = bool(one.solution.model.edges)  # which has no standard error
        assert one.se("median") == pytest.approx(batch.se("median")[i], rel=1e-5, nan_ok=on_edge)
        assert one.loglik >= scipy_loglik(in_scipy(MEMBERS[family][0]), record_of(one.sample)) or family == "weibull3"


@with_a_scale
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_time_unit_changes_only_the_scale(family, unit):
    before, after = batch_fit(family), batch_fit(family, unit)
    np.testing.assert_array_equal(after.status == "converged", before.status == "converged")
    np.testing.assert_allclose(after.estimate("median"), before.estimate("median") * unit, rtol=1e-7)
    np.testing.assert_allclose(after.se("median"), before.se("median") * unit, rtol=1e-5)
    timed = before.sample.exact.count.sum(axis=1)
    np.testing.assert_allclose(after.loglik + timed * np.log(unit), before.loglik, rtol=1e-8, atol=1e-8)


@functools.cache
def simulated(family, scheme):
    with jax.enable_x64(True):
        return jax.tree.map(np.asarray, jc.simulate(5, MEMBERS[family][0], scheme, SIMULATED))


def features(samples):
    """Numbers of the first group that between them depend on every kind of row."""
    exact, right, between = jax.tree.map(
        lambda x: x[:, 0] if x.ndim == 3 else x, (samples.exact, samples.right, samples.between)
    )
    widths = np.where(between.count > 0, between.upper, between.lower) - between.lower
    terms = [exact.count, exact.count * exact.time, right.count, right.count * right.time, between.count * widths]
    return [x.sum(1) for x in terms]


def every_pair():
    """The quick suite has the Weibull under every scheme, and each other family under one."""
    for i, family in enumerate(MEMBERS):
        for j, scheme in enumerate(SCHEMES):
            slow = [] if family == "weibull" or (i + j) % len(SCHEMES) == 0 else [pytest.mark.exhaustive]
            yield pytest.param(family, scheme, marks=[pytest.mark.xdist_group(family), *slow], id=f"{family}-{scheme}")
    yield from (pytest.param("weibull", scheme, id=f"weibull-{scheme}") for scheme in IN_SETS)


@pytest.mark.parametrize(("family", "scheme"), list(every_pair()))
@pytest.mark.slow
def test_simulation_agrees_with_the_plain_experiment(family, scheme):
    samples, (units, stops) = simulated(family, scheme), plain_tests(family, scheme)
    for ours, plain in zip([samples.stop, *features(samples)], [stops, *features(as_samples(units))], strict=True):
        assert stats.ks_2samp(ours.round(9), plain.round(9), method="asymp").pvalue > 1e-6


def pairs():
    """Each scheme with the Weibull, and each other family with one scheme. The quick suite has an eighth of those."""
    others = [name for name in MEMBERS if name != "weibull" and not FAMILIES[name]._support().lower.moved_by]
    chosen = [*(("weibull", scheme) for scheme in SCHEMES), *zip(others, SCHEMES[::-1], strict=False)]
    chosen += [("weibull", scheme) for scheme in IN_SETS]
    for i, (family, scheme) in enumerate(chosen):
        slow = [pytest.mark.exhaustive] if family != "weibull" and i % 8 else []
        yield pytest.param(family, scheme, marks=[pytest.mark.xdist_group(family), *slow], id=f"{family}-{scheme}")


@pytest.mark.parametrize(("family", "scheme"), list(pairs()))
@pytest.mark.slow
def test_information_is_the_variance_of_the_score(family, scheme, x64):
    dist, samples = MEMBERS[family][0], dataclasses.replace(simulated(family, scheme), scheme=None, cases=())
    size = len(values_of(dist))
    expected = np.reshape(jc.expected_information(dist, scheme), (size, size))
    scores = np.asarray(jc.score(dist, samples))
    for terms, mean in [(scores, 0), (scores[:, :, None] * scores[:, None], expected)]:
        assert_within_errors(terms.mean(0), mean, terms.std(0) / np.sqrt(SIMULATED))
