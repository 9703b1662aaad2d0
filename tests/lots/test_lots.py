import jax
import numpy as np
import pytest
from lots_by_scipy import marginal_loglik, over_z, weibull_given, weibull_lots
from scipy import optimize, stats

import jaxcens as jc

MODEL = "life ~ load + (1|lot)"
TABLE = weibull_lots(1)
TRUTH = jc.Regression("weibull", "life ~ (1|lot)", {"scale.intercept": 2.0, "scale.sd(lot)": 0.3}, shape=2.0)
pytestmark = pytest.mark.xdist_group("lots")


@pytest.fixture(scope="module")
def fit():
    return jc.fit("weibull", TABLE, model=MODEL, at="load=0", interval="log-wald")


def lot_at(values, z):
    return stats.weibull_min(values["shape"], scale=np.exp(values["scale.intercept"] + values["scale.sd(lot)"] * z))


def test_the_likelihood_is_the_integral_over_each_lot(fit):
    assert fit.loglik == pytest.approx(
        marginal_loglik(TABLE, weibull_given(fit.distribution.parameter_values)), abs=1e-6
    )


def test_a_quantity_is_of_a_unit_from_a_new_lot(fit):
    values, life = fit.distribution.parameter_values, fit.estimate("quantile(0.1)")
    assert over_z(lambda z: lot_at(values, z).cdf(life)) == pytest.approx(0.1, rel=1e-8)


@pytest.mark.parametrize(("shape", "sd"), [(2.0, 0.0), (0.7, 0.4), (12.0, 2.0)])
def test_a_new_lot_is_integrated_well_however_widely_lots_differ(x64, shape, sd):
    values = {"scale.intercept": 1.0, "scale.sd(lot)": sd}
    life, values = jc.Regression("weibull", "life ~ (1|lot)", values, shape=shape).at(), values | {"shape": shape}
    times = np.array([0.3, 2.0, 6.0])
    found = jax.jit(lambda life: (life.cdf(times), life.log_density(times), life.mean()))(life)
    cdf, density = (
        [over_z(lambda z, t=t, x=x: getattr(lot_at(values, z), x)(t)) for t in times] for x in ("cdf", "pdf")
    )
    np.testing.assert_allclose(found[0], cdf, rtol=1e-6)
    np.testing.assert_allclose(np.exp(found[1]), density, rtol=1e-6)
    assert found[2] == pytest.approx(lot_at(values, 0).mean() * np.exp(sd**2 / 2))


def test_each_lots_effect_is_its_posterior_mean(fit):
    values, rows = fit.distribution.parameter_values, TABLE[TABLE.lot == "L3"]

    def likelihood(z):
        dist = weibull_given(values)(rows, z)
        return np.where(rows.status, dist.pdf(rows.time), dist.sf(rows.time)).prod()

    z = over_z(lambda z: z * likelihood(z)) / over_z(likelihood)
    effect = fit.to_dict()["lots"]["effects"][2]
    assert (effect["lot"], effect["n"], effect["failures"]) == ("L3", 6, rows.status.sum())
    assert effect["value"] == pytest.approx(values["scale.sd(lot)"] * z, rel=1e-5)
    assert fit.estimate("median[load=0,lot=L3]") == pytest.approx(lot_at(values, z).median(), rel=1e-5)


def test_a_saved_fit_keeps_its_lots(fit, tmp_path):
    fit.save(tmp_path / "fit.json")
    assert jc.load(tmp_path / "fit.json").estimate("median[load=0,lot=L3]") == pytest.approx(
        fit.estimate("median[load=0,lot=L3]")
    )


@pytest.mark.slow
def test_the_information_is_that_of_the_integral(fit, x64):
    sample = jc.read(TABLE, covariates=["load", "lot"])
    np.testing.assert_allclose(jc.score(fit.distribution, sample), 0, atol=1e-5)
    np.testing.assert_allclose(
        np.linalg.inv(jc.observed_information(fit.distribution, sample)), fit.covariance, rtol=1e-4
    )


def one_way_loglik(table, sd):
    """Of complete normal lots of one size, at the best mean and sigma for that spread."""
    values = table.time.to_numpy().reshape(table.lot.nunique(), -1)

    def at(log_sigma):
        covariance = np.exp(2 * log_sigma) * np.eye(values.shape[1]) + sd**2
        return -stats.multivariate_normal(np.full(values.shape[1], values.mean()), covariance).logpdf(values).sum()

    return -optimize.minimize_scalar(at, (5, 7)).fun


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "sd"), [(1, 1.5), (3, 0.0)])
def test_normal_lots_have_the_closed_form_of_the_analysis_of_variance(seed, sd):
    table = weibull_lots(seed, sd=sd, stop=np.inf)
    table["time"] = 1000 * np.log(table.time) + 5000
    fit = jc.fit("normal", table, model="life ~ (1|lot)")
    found, lots = fit.to_dict(), table.groupby("lot").time
    spread, (test,) = found["estimates"]["mu.sd(lot)"], found["tests"]
    assert spread["value"] == pytest.approx(np.sqrt(max(lots.mean().var(ddof=0) - lots.var().mean() / 6, 0)), rel=1e-6)
    ratios = {end: 2 * (fit.loglik - one_way_loglik(table, spread[end])) for end in ("lower", "upper")}
    assert ratios["upper"] == pytest.approx(stats.chi2.ppf(0.95, 1), rel=1e-4)
    if sd:
        assert ratios["lower"] == pytest.approx(stats.chi2.ppf(0.95, 1), rel=1e-4)
        assert test["p_value"] == pytest.approx(
            stats.chi2.sf(2 * (fit.loglik - one_way_loglik(table, 0)), 1) / 2, rel=1e-4
        )
    else:
        assert (spread["value"], spread["lower"], spread["se"], test["p_value"]) == (0, 0, None, 1)
        assert found["on_edge"] == ["mu.sd(lot)"]
        assert all(row["upper"] > 0 > row["lower"] for row in found["lots"]["effects"])
        assert all(None not in (x["lower"], x["upper"]) for x in (found["estimates"] | found["b10_life"]).values())


@pytest.mark.slow
def test_more_nodes_are_taken_where_lots_differ_widely():
    table = weibull_lots(2, sd=1.0, shape=4.0)
    fit = jc.fit("weibull", table, model=MODEL, interval="none")
    assert fit.solution.model.design.nodes > 15
    assert fit.loglik == pytest.approx(
        marginal_loglik(table, weibull_given(fit.distribution.parameter_values)), abs=1e-4
    )


@pytest.mark.slow
def test_intervals_and_late_entries_are_conditional_on_the_lot():
    table = TABLE.assign(lower=np.floor(TABLE.time), upper=np.where(TABLE.status, np.floor(TABLE.time) + 1, np.inf))
    table = table.assign(entry=np.where(table.lower > 3, 2.0, 0.0)).drop(columns=["time", "status"])
    fit = jc.fit("weibull", table, model=MODEL, interval="bootstrap(resamples=199)")

    def inspected(dist, rows):
        return np.log((dist.sf(rows.lower) - dist.sf(rows.upper)) / dist.sf(rows.entry)).sum()

    expected = marginal_loglik(table, weibull_given(fit.distribution.parameter_values), inspected)
    assert fit.loglik == pytest.approx(expected, abs=1e-4)
    # These data give no scheme, so whole lots are resampled.
    assert 0.5 < np.ptp(fit.interval("scale.intercept")) / (3.92 * fit.se("scale.intercept")) < 2


@pytest.mark.slow
def test_systems_that_differ_have_the_mixed_poisson_likelihood():
    rng, rows = np.random.default_rng(0), []
    for i, rate in enumerate(np.exp(rng.normal(1.5, 0.7, 12))):
        rows += [(i, x, 1) for x in np.sort(rng.uniform(0, 1, rng.poisson(rate)))] + [(i, 1.0, 0)]
    table = dict(zip(("engine", "time", "status"), zip(*rows, strict=True), strict=True))
    sample = jc.read(table, system="engine", covariates=["engine"])
    fit = jc.fit("exponential", sample, model="life ~ (1|engine)", interval="none")
    mean, sd = fit.distribution.parameter_values.values()
    counts = np.bincount(table["engine"], table["status"])
    each = [over_z(lambda z, n=n: np.exp(-n * (mean + sd * z) - np.exp(-mean - sd * z))) for n in counts]
    assert fit.loglik == pytest.approx(np.log(each).sum(), abs=1e-4)
    assert fit.estimate("repairs(2)") == pytest.approx(2 * np.exp(-mean + sd**2 / 2))


def test_each_replicate_draws_new_lots(x64):
    truth = jc.Regression("lognormal", "life ~ (1|lot)", {"mu.intercept": 2.0, "mu.sd(lot)": 0.6}, sigma=0.5)
    means = np.log(jc.simulate(0, truth, jc.Levels("complete(n=5)", lots=3), replicates=4000).exact.time).mean(-1)
    variance = 0.6**2 + 0.5**2 / 5
    np.testing.assert_allclose(np.cov(means.T), variance * np.eye(3), atol=4 * variance * np.sqrt(2 / 4000))


@pytest.mark.slow
def test_a_plan_weighs_lots_against_units():
    truth = {"distribution": "lognormal", "model": "life ~ (1|lot)", "sigma": 0.5}
    truth["coefficients"] = {"mu.intercept": 2.0, "mu.sd(lot)": 0.6}
    schemes = [{"kind": "complete", "n": 6, "lots": 8}]
    (row,) = jc.plan(
        truth=truth, schemes=schemes, quantity="median", cost={"unit": 1, "lot": 5}, replicates=1000
    ).designs
    error = np.sqrt((0.6**2 + 0.5**2 / 6) / 8)
    assert row["cost"] == 48 + 40
    assert row["large_sample_precision"] == pytest.approx(error, rel=0.01)
    assert abs(row["precision"] - error) < 4 * row["precision_mcse"]


@pytest.mark.slow
def test_a_prediction_uses_what_each_lot_has_shown(fit):
    named = jc.fit("weibull", TABLE, model=MODEL, at=["load=0,lot=L3", "load=0,lot=L7"], interval="none")
    rows = {row["group"]: row for row in jc.predict(named, resamples=499).rows}
    for lot in ("L3", "L7"):
        assert rows[f"load=0,lot={lot}"]["median"] == pytest.approx(fit.estimate(f"median[load=0,lot={lot}]"), rel=0.1)


@pytest.mark.exhaustive
def test_nuts_finds_the_posterior_of_the_spread():
    table = weibull_lots(0, sd=0.6, stop=np.inf)
    fit = jc.fit("lognormal", table, "nuts(draws=1500,chains=2)", model="life ~ (1|lot)", fix={"sigma": 0.7})
    means, grid = np.log(table.time).groupby(table.lot).mean(), np.linspace(0, 5, 2001)
    variance = grid**2 + 0.7**2 / 6
    density = stats.norm.pdf(grid, 0, 2) * variance**-3.5 * np.exp(-7 * means.var() / (2 * variance))
    error = fit.se("mu.sd(lot)") / np.sqrt(fit.diagnostics["effective_sample_size"])
    assert abs(fit.estimate("mu.sd(lot)") - grid @ density / density.sum()) < 4 * error
    assert fit.to_arviz().log_likelihood["life"].shape == (2, 1500, 8)


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (TABLE.assign(lot="A"), {}, "every unit has lot=A, and one lot cannot"),
        (TABLE.assign(lot=TABLE.lot.mask(TABLE.index == 4)), {}, "lot is missing"),
        (TABLE, {"model": "life ~ (1|lot) + (1|load)"}, "all be of one variable"),
        (TABLE, {"model": "life ~ (1|lot/load)"}, "all be of one variable"),
        (TABLE, {"model": ["life ~ (load|lot)", "shape ~ (load|lot)"]}, "Keep at most 3"),
        (TABLE, {"model": "life ~ frailty(lot)"}, r"\(1\|lot\)"),
        (TABLE, {"model": "life ~ factor(lot) + (1|lot)"}, "both a factor and a random effect"),
        (TABLE, {"model": "life ~ lot + (1|lot)"}, "both a factor and a random effect"),
        (TABLE, {"at": "load=0,lot=L9"}, "unknown level of lot"),
        (TABLE, {"method": "em"}, "not independent.*These methods can: mle, importance, nuts"),
        (TABLE, {"fix": {"scale.sd(lot)": -1}}, "0 or above"),
        (TABLE, {"quantities": "acceleration[load=0,lot=L1/load=1]"}, "one side only"),
    ],
)
def test_what_cannot_be_fitted_is_refused(table, options, message):
    with pytest.raises(jc.InputError, match=message):
        jc.fit("weibull", table, **{"model": MODEL} | options)


def test_a_study_refuses_a_named_lot_and_a_scheme_without_lots():
    with pytest.raises(jc.InputError, match="draws new lots"):
        jc.study(truth=TRUTH, schemes={"kind": "complete", "n": 3, "lots": 4}, quantities="median[lot=2]")
    with pytest.raises(jc.InputError, match="lots = 8"):
        jc.study(truth=TRUTH, schemes="complete(n=3)")
