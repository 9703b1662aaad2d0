"""Fits, simulations and forecasts of repairable systems, against closed forms and a plain simulation."""

import jax
import numpy as np
import pytest
from scipy import stats
from systems import AFTER, fleet, history, loglik

import jaxcens as jc
from jaxcens.data.fleet_curves import mean_cumulative
from jaxcens.data.record import Record
from jaxcens.data.repairs import as_repairs
from jaxcens.data.sample import record_of
from jaxcens.fitting.systems import trend_tests
from jaxcens.plots.saving import figures_of

AGES = np.array([2.7, 10.3, 12.5, 30.6, 57.0, 61.3, 80.0, 109.5, 125.0, 128.6])
ONE = jc.read([*AGES, "150+"], layout="repairs")
SHAPE = len(AGES) / np.log(150 / AGES).sum()
slow = pytest.mark.slow


def truth(repair, q=0.4):
    return jc.repaired(jc.Weibull(2.0, 10.0), repair, q if "kijima" in repair else None)


def test_the_power_law_has_its_closed_forms_and_its_trend_tests():
    fit = jc.fit("weibull", ONE, interval="wald", quantities=["repairs(150)", "mtbf(150)"])
    assert [fit.estimate(x) for x in ("shape", "repairs(150)", "mtbf(150)")] == pytest.approx([SHAPE, 10, 15 / SHAPE])
    trend, laplace, gaps = fit.to_dict()["trend"], (AGES.mean() - 75) / (150 / 120**0.5), np.diff(AGES, prepend=0)
    assert trend["laplace"] == pytest.approx({"statistic": laplace, "p_value": 2 * stats.norm.sf(abs(laplace))})
    assert trend["lewis-robinson"]["statistic"] == pytest.approx(laplace / stats.variation(gaps, ddof=1))
    assert trend["mil-hdbk-189"]["p_value"] == pytest.approx(2 * stats.chi2.sf(20 / SHAPE, 20))


def test_the_mean_cumulative_function_of_equal_records_is_a_mean_with_its_error():
    rng = np.random.default_rng(1)
    each = [history(rng, "minimal", 20) for _ in range(12)]
    table = {"system": [i for i, x in enumerate(each) for _ in range(len(x) + 1)]}
    table["time"] = [age for ages in each for age in (*ages, "20+")]
    row = jc.fit("weibull", jc.read(table, layout="repairs"), interval="wald").to_dict()["mean_cumulative"][20]
    counts = [np.searchsorted(ages, row["time"], "right") for ages in each]
    assert (row["value"], row["se"]) == pytest.approx((np.mean(counts), stats.sem(counts, ddof=0)))


@pytest.mark.parametrize("repair", AFTER)
def test_the_likelihood_of_each_kind_of_repair(repair, x64):
    table = fleet(repair)
    found = jc.loglik(truth(repair), jc.read(table, system="system"))
    assert found == pytest.approx(loglik(table, repair, 2, 10, 0.4), rel=1e-12)


@slow
@pytest.mark.parametrize("repair", AFTER)
def test_a_fit_with_a_formula_is_a_maximum_and_comes_back_from_its_file(repair, tmp_path):
    table = fleet(repair)
    table["load"] = np.array([len(name) for name in table["system"]], float)
    sample = jc.read(table, system="system", covariates="load")
    fit = jc.fit("weibull", sample, model="life ~ load", repair=repair, interval="wald")
    found = np.array([fit.estimate(x) for x in ("shape", "scale.intercept", "scale.load", *["q"] * ("kij" in repair))])

    def plain(x):
        return loglik(table, repair, x[0], np.exp(x[1] + x[2] * table["load"]), *x[3:])

    assert fit.loglik == pytest.approx(plain(found), rel=1e-10)
    assert max(plain(found + sign * step) for step in 1e-3 * np.eye(len(found)) for sign in (1, -1)) < fit.loglik
    fit.save(tmp_path / "fit.json")
    assert jc.load(tmp_path / "fit.json").loglik == pytest.approx(fit.loglik)
    assert '"idle"' in (tmp_path / "fit.json").read_text()


@pytest.mark.parametrize("repair", ["minimal", *(pytest.param(x, marks=slow) for x in list(AFTER)[1:])])
def test_simulated_systems_and_their_expected_repairs_agree_with_a_plain_simulation(repair, x64):
    rng = np.random.default_rng(2)
    plain = np.array([len(history(rng, repair, 40)) for _ in range(8000)])
    samples = jc.simulate(0, truth(repair), jc.Repairs(systems=4, t=40), 2000)
    assert abs(samples.failures.mean() / 4 - plain.mean()) < 4 * 2**0.5 * stats.sem(plain)
    scores = np.asarray(jc.score(truth(repair), samples))
    assert np.all(np.abs(scores.mean(0)) < 4 * stats.sem(scores))
    if repair != "kijima2":
        fields = {"schemes": "repairs(20,r=3)", "replicates": 2, "estimators": {"method": "mle", "interval": "none"}}
        expected = jc.study(truth=truth(repair), quantities=["repairs(40)"], **fields).rows[0]["truth"]
        assert abs(expected - plain.mean()) < 4 * stats.sem(plain)


@slow
def test_the_renewal_function_of_a_gamma_has_its_closed_form():
    sample = jc.read(fleet("perfect"), system="system")
    fit = jc.fit("gamma", sample, repair="perfect", fix={"shape": 2}, interval="wald")
    scale = fit.estimate("scale")
    fading = np.exp(-2 * 12 / scale)
    assert fit.estimate("repairs(12)") == pytest.approx(6 / scale - (1 - fading) / 4, rel=1e-5)
    assert fit.estimate("mtbf(12)") == pytest.approx(2 * scale / (1 - fading), rel=1e-5)
    assert fit.status_of("repairs(50000)") != "converged"


def test_a_hazard_far_past_where_a_quantile_rounds_is_simulated(x64):
    counts = jc.simulate(0, jc.Chen(0.5, 0.8), jc.Repairs(1, t=8), 300).failures
    assert abs(counts.mean() - 0.5 * np.expm1(8**0.8)) < 4 * stats.sem(counts)


@slow
def test_calibrated_and_bootstrap_limits_come_from_systems_simulated_again():
    """Stopped at the n-th repair, 2n shape / estimate is chi-square on 2(n - 1) degrees of freedom."""
    fit = jc.fit("weibull", jc.read(AGES, layout="repairs"), interval="wald")
    exact = fit.estimate("shape") * stats.chi2.ppf([0.025, 0.975], 18) / 20
    assert fit.interval("shape", "calibrated") == pytest.approx(exact, rel=0.04)
    assert fit.interval("shape", "bootstrap(studentised)") == pytest.approx(exact, rel=0.04)


def test_records_and_schemes_check_real_data():
    assert jc.fit("exponential", jc.Records(10).observe(AGES), interval="wald").estimate("scale") == pytest.approx(
        12.86
    )
    assert jc.fit("weibull", jc.Repairs(t=150).observe(AGES), interval="wald").estimate("shape") == pytest.approx(SHAPE)
    with pytest.raises(jc.InputError, match="row 3: 2 is no new record"):
        jc.Records(3).observe([1, 3, 2])
    with pytest.raises(jc.InputError, match="has 10 repairs from age 0 to 150"):
        jc.Repairs(t=200).observe(ONE)


@slow
@pytest.mark.parametrize("repair", AFTER)
def test_a_forecast_is_near_the_futures_of_a_plain_simulation(repair):
    rng = np.random.default_rng(3)
    sample = jc.simulate(0, truth(repair), jc.Repairs(systems=200, t=30))
    fit = jc.fit("weibull", jax.tree.map(np.float64, sample), repair=repair, interval="wald")
    values = {name: fit.estimate(name) for name in fit.distribution.parameters}
    plain = [sum(age > 30 for age in history(rng, repair, 50, **values)) for _ in range(4000)]
    *_, last, total = jc.predict(fit, periods=2, period=10, resamples=199).rows
    assert total["mean"] == pytest.approx(200 * np.mean(plain), abs=4 * np.std(plain) * 200**0.5)
    assert total["lower"] < total["mean"] < total["upper"]
    assert (last["target"], last["running"]) == ("repairs", 200)


@slow
def test_compare_finds_the_kind_of_repair_and_the_report_has_its_plots(tmp_path):
    comparison = jc.compare(jc.read(fleet("kijima2", 80), system="system"))
    assert len(comparison.rows) == 7
    assert list(figures_of(best := comparison.fits[comparison.rows[0]["distribution"]])) == [
        "mean-cumulative",
        "events",
        "growth",
    ]
    assert best.to_dict()["repair"] == "kijima2"
    jc.report(comparison, tmp_path / "report.html")
    assert ">idle</td>" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jc.fit("weibull", AGES, repair="minimal"), "--repair is for a system's repairs"),
        (lambda: jc.fit("kijima1(weibull)", AGES), "is for a system's repairs"),
        (lambda: jc.fit("normal", ONE), "fill all positive times"),
        (lambda: jc.fit("weibull", ONE, "mps"), "mps cannot be used here"),
        (lambda: jc.fit("weibull", ONE, repair="kijima2", quantities="mtbf(5)"), "whole history"),
        (lambda: jc.fit("weibull", jc.read([1, 2, 2], layout="repairs"), repair="perfect"), "two repairs at age 2"),
        (
            lambda: jc.fit("weibull", jc.read({"entry": [1, 1], "time": [2, 3]}, layout="repairs"), repair="kijima1"),
            "starts at age 1",
        ),
        (lambda: jc.kaplan_meier(ONE), "repairs are not lives"),
        (lambda: jc.Type1(11, 150).observe(ONE), "units that fail once"),
        (lambda: jc.Repairs(systems=3), "give the age t"),
        (lambda: jc.repaired("weibull(2,1)", "kijima1"), "and the q"),
    ],
)
def test_what_does_not_apply_is_refused_with_the_reason(call, message):
    with pytest.raises(jc.InputError, match=message):
        call()


def test_each_trend_test_holds_its_level_in_a_fleet_with_few_repairs_to_a_system():
    rng, found = np.random.default_rng(4), []
    for _ in range(1000):
        system = np.repeat(np.arange(30), rng.poisson(rng.uniform(0.5, 4, 30)))
        times = Record.of_times([*rng.uniform(size=len(system)), *[1] * 30], np.arange(len(system) + 30) < len(system))
        found.append([x["p_value"] for x in trend_tests(as_repairs(times, np.append(system, range(30)))).values()])
    np.testing.assert_allclose((np.array(found) < 0.05).mean(0), 0.05, atol=4 * (0.05 * 0.95 / 1000) ** 0.5)


@slow
@pytest.mark.parametrize("scheme", ["repairs(1,r=8)", "repairs(3,t=15,r=3)"])
def test_a_study_of_the_power_law_equals_the_general_fit_of_its_samples(scheme, x64):
    estimators = [{"method": "mle"}, {"method": "lindley", "prior": {"shape": "gamma(4,2)"}}]
    study = jc.study(truth=truth("minimal"), schemes=scheme, replicates=200, quantities="shape", estimators=estimators)
    samples, each = jc.simulate(0, truth("minimal"), scheme, 200), study.replicates()
    for i, options in enumerate(estimators):
        fits = jc.fit("weibull", samples, **options)
        np.testing.assert_allclose(
            each[["estimate", "se"]][i::2].T, [fits.estimate("shape"), fits.se("shape")], rtol=1e-6
        )


@slow
def test_a_plan_pays_for_systems_and_not_for_their_repairs():
    assert (
        jc.plan(truth=truth("minimal"), schemes="repairs(3,20)", quantity="shape", replicates=50).designs[0]["cost"]
        == 3
    )


def test_the_robust_error_with_late_starts_ties_and_uneven_ends_equals_its_definition():
    rng = np.random.default_rng(5)
    start = rng.integers(0, 10, 15) * 1.0
    end = start + rng.integers(1, 20, 15)
    each = [rng.integers(a + 1, b + 1, rng.poisson(3)) for a, b in zip(start, end, strict=True)]
    rows = [(i, start[i], x, j < len(own)) for i, own in enumerate(each) for j, x in enumerate([*own, end[i]])]
    table = dict(zip(("system", "entry", "time", "status"), np.array(rows, int).T, strict=True))
    found = mean_cumulative(record_of(jc.read(table, layout="repairs")), 0.95)
    ages = np.unique(np.concatenate(each))
    watched, counts = (
        (start[:, None] < ages) & (ages <= end[:, None]),
        np.array([(x[:, None] == ages).sum(0) for x in each]),
    )
    excess = watched * (counts - counts.sum(0) / watched.sum(0)) / watched.sum(0)
    np.testing.assert_allclose([row["se"] ** 2 for row in found], (excess.cumsum(1) ** 2).sum(0), atol=1e-12)


def test_a_users_parameter_may_still_be_called_mtbf():
    class ByMtbf(jc.Family):
        mtbf = jc.positive()

        def cumulative_hazard(self, t):
            return t / self.mtbf

    assert jc.fit(ByMtbf, [1, 2, 3, 6], interval="wald").estimate("mtbf") == pytest.approx(3)
