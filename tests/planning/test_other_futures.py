"""Predictions for another test and for withdrawn units, against the exponential's pivots."""

import numpy as np
import pytest
from scipy import optimize, stats

import jaxcens as jc

SAMPLE = jc.ProgressiveType2(n=14, removals=[0, 5, 0, 0, 0, 3]).observe([0.1, 0.3, 0.4, 0.9, 1.1, 1.6])
EXPOSURE = 4.4 + 5 * 0.3 + 3 * 1.6


@pytest.mark.parametrize("method", ["mle", "importance"])
@pytest.mark.parametrize(("among", "units", "age"), [({"of": 10}, 10, 0), ({"withdrawn": 2}, 5, 0.3)])
def test_the_first_failure_follows_an_f_distribution(method, among, units, age):
    found = jc.predict(jc.fit("exponential", SAMPLE, method), failure=1, by=1.0, level=0.8, **among)
    failure, count = found.rows
    waits = EXPOSURE / 6 / units * stats.f(2, 12).ppf([0.1, 0.5, 0.9])
    assert [failure[key] - age for key in ("lower", "median", "upper")] == pytest.approx(waits, 0.1)
    assert abs(count["median"] - units * -np.expm1((age - 1) * 6 / EXPOSURE)) < 1
    assert ("10 new units" if age == 0 else "the 5 withdrawn at failure 2") in str(found)


@pytest.mark.parametrize(
    ("among", "message"), [({"withdrawn": 3}, "no unit withdrawn"), ({"of": 2, "withdrawn": 2}, "not both")]
)
def test_units_that_do_not_exist_are_refused(among, message):
    with pytest.raises(jc.InputError, match=message):
        jc.predict(jc.fit("exponential", SAMPLE), **among)


def test_a_studys_limits_cover_and_the_hpd_ones_are_the_shortest():
    rows = jc.study(
        truth={"distribution": "exponential", "scale": 1},
        schemes=[str(SAMPLE.scheme)],
        quantities=["failure(2,of=10)", "withdrawn(2,1)", "withdrawn(3,1)"],
        estimators={"method": "quadrature", "interval": "hpd"},
        replicates=4000,
    ).rows

    def wait(share):
        """In units of the exposure, whose mean is 6."""
        return optimize.brentq(lambda x: 1 - 10 * (1 + 9 * x) ** -6 + 9 * (1 + 10 * x) ** -6 - share, 0, 99)

    shortest = optimize.minimize_scalar(lambda a: wait(a + 0.95) - wait(a), bounds=(1e-9, 0.04)).fun
    assert [row["coverage"] for row in rows[:2]] == pytest.approx([0.95] * 2, abs=4 * (0.95 * 0.05 / 4000) ** 0.5)
    assert [row["width"] for row in rows[:2]] == pytest.approx([6 * shortest, 6 * (20 ** (1 / 6) - 1) / 5], 0.026)
    assert rows[2]["used"] == 0
