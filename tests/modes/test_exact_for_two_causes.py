"""Exact limits for two exponential causes, against the closed form under Type-II censoring."""

import numpy as np
import pytest
from scipy import optimize, stats

import jaxcens as jc

TIMES, CAUSES = [0.2, 0.5, 0.7, 1.1, 1.2, 1.6, 2.1, 2.4, 2.5, 3.0], list("abaababaab")
SAMPLE, TOTAL = jc.Type2(14, 10).observe(jc.Sample.from_times(TIMES, cause=CAUSES)), sum(TIMES) + 4 * 3.0


@pytest.mark.slow
def test_the_limits_invert_the_estimates_distribution():
    def chance_below(life):
        """The total time is gamma, and the first cause's failures are binomial, given that each cause has one."""
        rate, k = 1 / life + 4 / TOTAL, np.arange(1, 10)
        weights = stats.binom.pmf(k, 10, 1 / life / rate)
        return weights @ stats.gamma.cdf(k * TOTAL / 6, 10, scale=1 / rate) / weights.sum()

    fit = jc.fit("competing(exponential)", SAMPLE, interval="exact")
    wanted = [optimize.brentq(lambda x, p=p: chance_below(x) - p, 0.5, 100) for p in (0.975, 0.025)]
    assert fit.interval("scale[a]") == pytest.approx(wanted, rel=0.03)
    assert fit.interval("mean") == pytest.approx(TOTAL / stats.gamma.ppf([0.975, 0.025], 10), rel=0.02)


def test_a_quantity_of_both_causes_is_refused():
    with pytest.raises(jc.InputError, match="both causes"):
        jc.fit("competing(exponential)", SAMPLE, interval="exact", quantities="incidence(1)[a]")
