"""Wrappers within wrappers, and repairs with causes, levels and effects, against likelihoods written in SciPy."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxcens as jc

_RNG = np.random.default_rng(3)
_EARLY = np.where(_RNG.uniform(size=300) < 0.25, _RNG.weibull(1.5, 300), np.inf)
_WEAR = 12 * _RNG.weibull(3, 300)
_TIME = np.minimum(np.minimum(_EARLY, _WEAR), 12)
TABLE = pd.DataFrame(
    {"time": _TIME, "status": _TIME < 12, "cause": np.select([_TIME == _EARLY, _TIME < 12], ["early", "wear"], "")}
)
NESTED = "competing(early=limited(weibull),wear=weibull)"


def test_a_cause_that_touches_only_some_units(tmp_path, command):
    def loss(x):
        early, fraction = stats.weibull_min(x[1], scale=x[2]), x[0]
        own = np.where(
            TABLE.cause == "early", np.log(fraction) + early.logpdf(_TIME), np.log1p(-fraction * early.cdf(_TIME))
        )
        return -own.sum()

    best = optimize.minimize(loss, [0.25, 1.5, 1], method="Nelder-Mead", options={"xatol": 1e-8, "fatol": 1e-10})
    TABLE.to_csv(data := tmp_path / "data.csv", index=False)
    ran = command(
        "fit",
        data,
        "--dist",
        NESTED,
        "--interval",
        "log-wald",
        "--out",
        tmp_path / "fit.json",
        "--report",
        tmp_path / "report.html",
    )
    assert ran.status == 0, ran.err
    fit = jc.load(tmp_path / "fit.json")
    np.testing.assert_allclose([fit.estimate(f"{x}[early]") for x in ("fraction", "shape", "scale")], best.x, 1e-5)


@pytest.mark.parametrize(
    ("text", "survival"),
    [
        (
            "limited(mixture(exponential(1),exponential(4),weights=[0.3,0.7]),fraction=0.5)",
            lambda t: 0.5 + 0.15 * np.exp(-t) + 0.35 * np.exp(-t / 4),
        ),
        (
            "competing(a=limited(exponential(1),fraction=0.2),b=weibull(2,3))",
            lambda t: (0.8 + 0.2 * np.exp(-t)) * np.exp(-t * t / 9),
        ),
        (
            "mixture(competing(a=exponential(1),b=exponential(2)),competing(a=exponential(9),b=exponential(3)),weights=[0.4,0.6])",
            lambda t: 0.4 * np.exp(-1.5 * t) + 0.6 * np.exp(-4 * t / 9),
        ),
    ],
)
def test_nested_lives_are_drawn_from_their_survival_function(text, survival):
    sample = jc.simulate(0, text, jc.Type1(n=4000, t=5))
    times = np.asarray(sample.exact.time)[np.asarray(sample.exact.count) > 0]
    for t in (0.3, 1.5, 4.9):
        share = 1 - survival(t)
        assert abs((times <= t).sum() / 4000 - share) < 4 * np.sqrt(share * (1 - share) / 4000)


def _log(rng, systems=6):
    rows = []
    for i in range(systems):
        ages = np.sort(10 * rng.uniform(size=rng.poisson(5 + 4 * (i % 2))) ** 0.5)
        rows += [(i, age, 1, rng.choice(["pump", "seal"]), i % 2) for age in ages] + [(i, 10, 0, "", i % 2)]
    return pd.DataFrame(rows, columns=["system", "time", "status", "cause", "duty"])


LOG = _log(np.random.default_rng(2))


def test_each_cause_of_minimal_repairs_has_crows_estimates():
    fit = jc.fit("competing(weibull)", jc.read(LOG.drop(columns="duty"), system="system"), interval="log-wald")
    for cause in ("pump", "seal"):
        ages = LOG.time[LOG.cause == cause]
        assert fit.estimate(f"shape[{cause}]") == pytest.approx(len(ages) / np.log(10 / ages).sum(), 1e-6)


@pytest.mark.parametrize("repair", ["perfect", "kijima1", "kijima2"])
def test_residuals_are_taken_at_the_virtual_ages(repair):
    shuffled = LOG.drop(columns=["duty", "cause"]).sample(frac=1, random_state=0)
    fix = {} if repair == "perfect" else {"q": 0.4}
    fit = jc.fit("weibull", jc.read(shuffled, system="system"), repair=repair, fix=fix, interval="none")
    shape, scale, q, expected = fit.estimate("shape"), fit.estimate("scale"), fix.get("q", 0), []
    for _, own in LOG.groupby("system"):
        virtual = 0
        for gap in np.diff(own.time, prepend=0):
            expected.append(((virtual + gap) / scale) ** shape - (virtual / scale) ** shape)
            virtual = virtual + q * gap if repair == "kijima1" else q * (virtual + gap)
    found = fit.residuals()
    np.testing.assert_allclose(np.sort(found["lower"]), np.sort(expected), 1e-8)
    np.testing.assert_allclose(found["lower"], np.array(expected)[shuffled.index], 1e-8)
    assert found["loglik"].sum() == pytest.approx(fit.loglik)


def test_a_repair_scheme_takes_levels_and_effects():
    coefficients = {"scale.intercept": 0.0, "scale.duty": -0.5, "scale.sd(lot)": 0.4}
    truth = jc.Regression("exponential", "life ~ duty + (1|lot)", coefficients)
    scheme = jc.Levels("repairs(systems=1,t=3)", [{"duty": 0}, {"duty": 1}], lots=2)
    repairs = np.asarray(jc.simulate(0, truth, scheme, 2000).exact.count.sum(-1))
    expected = 3 * np.exp(np.array([0, 0.5, 0, 0.5]) + 0.08)
    assert (np.abs(repairs.mean(0) - expected) < 4 * repairs.std(0) / np.sqrt(2000)).all()
    # Two levels of one lot share its effect, and those of two lots do not.
    assert np.corrcoef(repairs.T)[0, 1] > 0.25 > 0.1 > abs(np.corrcoef(repairs.T)[0, 3])


@pytest.mark.parametrize(
    "scheme",
    ["by-group(A=type2(n=6,r=3),B=type1(n=6,t=4))", "joint-progressive-type2(sizes=[6,6],removals=[2,1,0,5])"],
)
def test_censor_cuts_several_groups(scheme, command, write):
    rows = "\n".join(f"{t},{g}" for t, g in zip(np.arange(1, 13) / 2, "AB" * 6, strict=True))
    ran = command("censor", write(f"time,group\n{rows}\n"), "--scheme", scheme, "--out", cut := write("", "cut.csv"))
    assert ran.status == 0, ran.err
    fit = command("fit", cut, "--scheme", scheme, "--dist", "exponential", "--interval", "none", "--json").json
    assert (fit["n"], fit["failures"]) == (12, 7 if scheme.startswith("by") else 4)
