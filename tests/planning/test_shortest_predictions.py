import numpy as np
import pytest
from scipy import optimize, special

import jaxcens as jc


def test_hpd_limits_match_the_exponentials_predictive_law():
    sample = jc.Type2(n=10, r=4).observe([1, 2, 3, 6])
    fit = jc.fit(jc.Exponential, sample, "quadrature", prior={"rate": "gamma(2,10)"})
    first, third, new = jc.predict(fit, [1, 3], interval="hpd").rows

    def chance(wait):
        """That three of the six have failed, under the posterior gamma(6,58)."""
        terms = ((k, j) for k in range(3, 7) for j in range(k + 1))
        return sum(
            special.comb(6, k) * special.comb(k, j) * (-1) ** j * (1 + (6 - k + j) * wait / 58) ** -6 for k, j in terms
        )

    def width(lower):
        return optimize.brentq(lambda x: chance(x) - chance(lower) - 0.95, lower, 1e3) - lower

    best = optimize.minimize_scalar(width, bounds=(0, 1.2), method="bounded")
    assert [third["lower"], third["upper"]] == pytest.approx(6 + best.x + np.array([0, best.fun]), rel=3e-3)
    assert [first["lower"], first["upper"]] == pytest.approx([6, 6 + 58 / 6 * (20 ** (1 / 6) - 1)], rel=2e-3)
    assert [new["lower"], new["upper"]] == pytest.approx([0, 58 * (20 ** (1 / 6) - 1)], rel=2e-3)
    with pytest.raises(jc.InputError, match="need a posterior"):
        jc.predict(jc.fit(jc.Exponential, sample, interval="wald"), interval="hpd")
