"""Every family against every scheme."""

import dataclasses
import functools

import jax
import numpy as np
import pytest
from oracles import MEMBERS, SCHEMES, assert_within_errors, groups_of, in_scipy, run_test, scipy_loglik, values_of
from scipy import stats

import jaxcens as jc
from jaxcens.families import FAMILIES
from jaxcens.schemes import SCHEMES as REGISTERED

BATCH = 2048
# One worker takes all of a family's cases, so that they share its compilations.
families = pytest.mark.parametrize("family", [pytest.param(f, marks=pytest.mark.xdist_group(f)) for f in MEMBERS])
schemes = pytest.mark.parametrize("scheme", SCHEMES, ids=str)


def test_every_family_and_scheme_takes_part():
    assert set(MEMBERS) == set(FAMILIES)
    assert {scheme.name for scheme in SCHEMES} == set(REGISTERED)


def padded(sample):
    """The same data in one of two common shapes, which spares a compilation for each scheme."""

    def pad(rows):
        length = rows.count.shape[-1]
        return jax.tree.map(lambda x: np.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, length and 32 - length)]), rows)

    rows = {kind: pad(getattr(sample, kind)) for kind in ("exact", "right", "between")}
    return dataclasses.replace(sample, scheme=None, cases=(), **rows)


@functools.cache
def simulated(family, scheme):
    with jax.enable_x64(True):
        return padded(jax.tree.map(np.asarray, jc.simulate(5, MEMBERS[family][0], scheme, BATCH)))


@families
@schemes
def test_likelihood_and_derivatives(family, scheme, x64):
    dist, sample = MEMBERS[family][0], simulated(family, scheme)[0]
    assert jc.loglik(dist, sample) == pytest.approx(scipy_loglik(in_scipy(dist), sample.to_record()), rel=1e-10)
    check = jc.check_gradients(dist, sample)
    assert check.passed, check


@families
@schemes
def test_a_batch_equals_a_loop(family, scheme):
    samples = simulated(family, scheme)[:64]
    batch = jc.fit(family, samples)
    for i in np.flatnonzero(batch.status == "converged")[[0, 7, -1]]:
        one = jc.fit(family, samples[i])
        assert one.loglik == pytest.approx(batch.loglik[i], rel=1e-11)
        np.testing.assert_allclose(one.estimate("median"), batch.estimate("median")[i], rtol=1e-9)
        np.testing.assert_allclose(one.se("median"), batch.se("median")[i], rtol=1e-8)


@families
@schemes
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_time_unit_changes_only_the_scale(family, scheme, unit):
    samples = simulated(family, scheme)[:64]
    rescaled = dataclasses.replace(
        samples,
        exact=samples.exact._replace(time=samples.exact.time * unit),
        right=samples.right._replace(time=samples.right.time * unit),
        between=samples.between._replace(lower=samples.between.lower * unit, upper=samples.between.upper * unit),
    )
    before, after = jc.fit(family, samples), jc.fit(family, rescaled)
    np.testing.assert_array_equal(after.status, before.status)
    np.testing.assert_allclose(after.estimate("median"), before.estimate("median") * unit, rtol=1e-8)
    np.testing.assert_allclose(after.se("median"), before.se("median") * unit, rtol=1e-7)
    timed = samples.exact.count.reshape(64, -1).sum(axis=1)
    np.testing.assert_allclose(after.loglik + timed * np.log(unit), before.loglik, rtol=1e-9, atol=1e-9)


def features(lower, upper, count):
    """Numbers that between them depend on every kind of row, for samples on the first axis."""
    exact, failed = lower == upper, upper < np.inf
    return [
        (count * failed).sum(1),
        (count * exact * lower).sum(1),
        (count * ~failed * lower).sum(1),
        (count * (failed & ~exact) * np.where(failed, upper - lower, 0)).sum(1),
    ]


@families
@schemes
def test_simulation_agrees_with_cutting_plain_draws(family, scheme):
    samples = simulated(family, scheme)
    draws = in_scipy(MEMBERS[family][0]).rvs((600, len(groups_of(scheme))), random_state=11)
    units, stops = map(np.array, zip(*(run_test(scheme, lifetimes) for lifetimes in draws), strict=True))
    first = jax.tree.map(lambda x: x[:, 0] if x.ndim == 3 else x, samples)
    lower = np.hstack([first.exact.time, first.right.time, first.between.lower])
    upper = np.hstack([first.exact.time, np.full_like(first.right.time, np.inf), first.between.upper])
    ours = features(lower, upper, np.hstack([first.exact.count, first.right.count, first.between.count]))
    plain = features(units[..., 0], units[..., 1], units[..., 2] == 0)
    for a, b in zip([samples.stop, *ours], [stops, *plain], strict=True):
        assert stats.ks_2samp(a.round(9), b.round(9), method="asymp").pvalue > 1e-5


@families
@schemes
def test_information_is_the_variance_of_the_score(family, scheme, x64):
    dist, samples = MEMBERS[family][0], simulated(family, scheme)
    size = len(values_of(dist))
    expected = np.reshape(jc.expected_information(dist, scheme), (size, size))
    scores = np.asarray(jc.score(dist, samples))
    for terms, mean in [(scores, 0), (scores[:, :, None] * scores[:, None], expected)]:
        assert_within_errors(terms.mean(0), mean, terms.std(0) / np.sqrt(BATCH))
