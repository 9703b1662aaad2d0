"""A scheme in a larger layout gives the very tests that it gives in its own."""

import jax
import numpy as np
import pytest
from oracles import SCHEMES

import jaxcens as jc
from jaxcens.data.observed import Observed
from jaxcens.data.sample import transposed
from jaxcens.numerics.streams import host_stream
from jaxcens.runtime.compiling import Kernel
from jaxcens.schemes.again import scheme_for_resamples
from jaxcens.schemes.base import PLAIN_TIME
from jaxcens.schemes.padding import Padded, round_rows, rounded_up, sharing_layouts

RECORDED = scheme_for_resamples(Observed(jc.Sample.from_times([0.5, 0.7, 0.9, 1.2, 1.5, 2.0], [1, 0, 1, 0, 0, 1])))


def drawn(_, scheme, dist):
    return transposed(scheme.draw_tests(host_stream(4), np.arange(40), dist, PLAIN_TIME))


def rows(sample):
    """Those that count, for each test in turn."""
    kinds = sample.exact, sample.right, sample.between
    return np.concatenate([x[kind.count > 0] for kind in kinds for x in kind if x is not None])


@pytest.mark.parametrize("scheme", [*SCHEMES, RECORDED], ids=str)
def test_padding_changes_no_test(scheme):
    own, padded = (Kernel(drawn)(one, jc.Weibull(1.7, 1.2)) for one in (scheme, rounded_up(scheme)))
    assert padded.exact.count.size + padded.between.count.size > own.exact.count.size + own.between.count.size
    np.testing.assert_allclose(rows(padded), rows(own), rtol=1e-13)
    np.testing.assert_allclose((padded.stop, padded.case), (own.stop, own.case), rtol=1e-13)
    assert all(np.isfinite(x).all() for x in jax.tree.leaves(padded))


def test_a_rule_that_is_not_used_never_binds_on_negative_lives():
    scheme = jc.Type2(9, r=2)
    own, padded = (Kernel(drawn)(one, jc.Normal(-5.0, 1.0)) for one in (scheme, rounded_up(scheme)))
    np.testing.assert_allclose(rows(padded), rows(own), rtol=1e-13)


def test_layouts_weigh_padding_against_compiling():
    schemes = [jc.Type1(n, t=5) for n in (10, 12, 14, 900, 1000)]

    def capacities(worth):
        return [one.rows[0] if isinstance(one, Padded) else None for one in sharing_layouts(schemes, worth)]

    assert capacities(1e6) == [1000] * 5
    assert capacities(500) == [14, 14, 14, 1000, 1000]
    assert capacities(0) == [None] * 5


def test_rounding_up_adds_at_most_a_quarter_to_a_long_sample():
    assert [round_rows(n) for n in (0, 1, 32, 33, 256, 257)] == [0, 32, 32, 64, 256, 320]
    assert all(n <= round_rows(n) <= 1.25 * n for n in range(257, 10**5, 97))


def test_an_inspection_before_any_life_can_end_finds_no_failure():
    samples = jc.simulate(0, jc.Pareto(2.0, 1.0), jc.ProgressiveType1Interval(9, [0.3, 0.6, 2.0]), 20)
    assert not samples.between.count[:, :2].any()
    assert samples.between.count[:, 2].all()


def test_a_test_that_must_stop_by_a_rank_draws_no_further():
    assert [one.rows[0] for one in sharing_layouts([jc.Type2(n, r=5) for n in (10, 1000)], 0)] == [5, 5]
