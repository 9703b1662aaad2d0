"""A model is served whichever way it is spelt. Each answer is checked against another spelling, or a closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxcens as jc

_RNG = np.random.default_rng(5)
_LOAD, _GROUP = np.tile([1.0, 2.0, 4.0], 20), np.repeat(["A", "B"], 30)
_LIFE = np.where(_GROUP == "A", 20 / _LOAD * _RNG.weibull(2, 60), 30 / _LOAD**2 * _RNG.lognormal(0, 0.5, 60))
TABLE = pd.DataFrame({"time": np.minimum(_LIFE, 25), "status": (_LIFE < 25) * 1, "load": _LOAD, "group": _GROUP})
ONE = TABLE[TABLE.group == "A"].drop(columns="group")
GROUPS = TABLE.drop(columns="load")
POWER = "life ~ log(load)"


def test_a_family_for_each_group_takes_a_formula(tmp_path):
    asked = {"model": POWER, "quantities": "median", "interval": "log-wald"}
    both = jc.fit("by-group(B=lognormal,A=weibull)", TABLE, at=["load=0.5,group=A", "load=0.5,group=B"], **asked)
    both.save(tmp_path / "fit.json")
    total = 0
    for label, family in (("A", "weibull"), ("B", "lognormal")):
        alone = jc.fit(family, TABLE[TABLE.group == label].drop(columns="group"), at="load=0.5", **asked)
        total += alone.loglik
        for fit in (both, jc.load(tmp_path / "fit.json")):
            np.testing.assert_allclose(fit.interval(f"median[load=0.5,group={label}]"), alone.interval("median"), 1e-5)
    assert both.loglik == pytest.approx(total)
    with jax.enable_x64(True):
        assert jc.loglik(both.distribution, both.sample) == pytest.approx(total)


@pytest.mark.parametrize(("model", "columns"), [(POWER, ["load"]), ("life ~ 1", [])])
def test_groups_that_no_formula_uses_are_pooled_with_a_warning(model, columns, tmp_path):
    pooled = jc.fit("weibull", TABLE[["time", "status", "group", *columns]], model=model, interval="wald")
    plain = jc.fit("weibull", TABLE[["time", "status", *columns]], model=model, interval="wald")
    pooled.save(tmp_path / "fit.json")
    assert jc.load(tmp_path / "fit.json").loglik == pytest.approx(pooled.loglik) == pytest.approx(plain.loglik)
    assert ["no formula uses" in " ".join(fit.warnings) for fit in (pooled, plain)] == [True, False]


def test_a_batch_may_have_other_covariates_in_each_sample():
    rng = np.random.default_rng(1)
    loads, noise = rng.choice([1.0, 2, 3, 5], (3, 14)), rng.normal(size=(3, 14))
    times = np.exp(3 - np.log(loads) + noise / 2)
    with jax.enable_x64(True):
        batch = jax.vmap(lambda t, x: jc.Sample.from_times(t, covariates={"load": x}))(times, loads)
    slopes = [stats.linregress(np.log(x), np.log(t)).slope for t, x in zip(times, loads, strict=True)]
    np.testing.assert_allclose(jc.fit("lognormal", batch, model=POWER).estimate("mu.log(load)"), slopes, 1e-6)


def test_sharing_what_a_formula_shares_already_changes_nothing():
    shared, plain = (jc.fit("weibull", ONE, model=POWER, share=x, interval="wald") for x in ("shape", ()))
    assert shared.loglik == plain.loglik
    with pytest.raises(jc.InputError, match="scale has a formula"):
        jc.fit("weibull", ONE, model=POWER, share="scale")


@pytest.mark.parametrize("method", ["mle", "quadrature"])
def test_a_formula_predicts_each_levels_next_failure_as_its_group_would(method):
    common = {"quantities": "failure(2)", "replicates": 64, "seed": 1, "estimators": method}
    coefficients = {"scale.intercept": 0.0, "scale.x": 1.0}
    levels = jc.Levels("type2(n=12,r=8)", [{"x": 0}, {"x": 1}])
    truth = jc.Regression("exponential", "life ~ x", coefficients)
    apart = {"method": method, "model": "life ~ factor(x)"}
    rows = jc.study(truth=truth, schemes=levels, **common | {"estimators": [apart]}).rows
    plain = jc.study(truth=jc.Exponential(scale=np.exp([0.0, 1.0])), schemes=levels, **common).rows
    assert [row["quantity"] for row in rows] == ["failure(2)[x=0]", "failure(2)[x=1]"]
    np.testing.assert_allclose([x["mse"] for x in rows], [x["mse"] for x in plain], 1e-6 if method == "mle" else 0.02)


def test_dropouts_go_on_each_separate_test():
    whole = jc.Dropouts("by-group(A=type1(n=5,t=2),B=type2(n=6,r=3))", "exponential(2)")
    assert [str(x.scheme) for x in whole.group_schemes] == ["type1(n=5,t=2)", "type2(n=6,r=3)"]
    failures = jc.simulate(0, "exponential(1)", whole, 4000).exact.count.sum(-1)
    # A failure comes before a dropout with the chance 2/3.
    expected = np.array([5 * -np.expm1(-3), 3]) * 2 / 3
    assert (np.abs(failures.mean(0) - expected) < 4 * failures.std(0) / np.sqrt(4000)).all()


@pytest.mark.parametrize(("data", "model", "label"), [(GROUPS, None, "B"), (ONE, POWER, "load=2")])
def test_shipments_are_of_a_group_or_a_level(data, model, label):
    fit = jc.fit("exponential", data, model=model, interval="wald")
    with_them, without = (jc.predict(fit, periods=2, resamples=99, shipments=x).rows for x in ({label: [100]}, ()))
    expected = 100 * (1 - fit.estimate(f"reliability(1)[{label}]"))
    assert with_them[0]["at_estimate"] - without[0]["at_estimate"] == pytest.approx(expected)
    with pytest.raises(jc.InputError, match="say which group or level"):
        jc.predict(fit, periods=2, shipments=[100])


def test_a_formulas_contours_are_its_likelihood_regions():
    fit = jc.fit("exponential", ONE, model=POWER, interval="wald")
    (lines,) = jc.plots.contours(fit).collections
    intercept, slope = lines.get_paths()[1].vertices.T  # the 95% region
    log_scale = intercept + slope * np.log(ONE.load.to_numpy())[:, None]
    loglik = -(ONE.status.to_numpy() @ log_scale + ONE.time.to_numpy() @ np.exp(-log_scale))
    np.testing.assert_allclose(np.median(2 * (fit.loglik - loglik)), stats.chi2(2).ppf(0.95), 0.01)


def test_a_timeline_counts_each_level_apart():
    sample = jc.Levels("type2(n=5,r=3)", [{"x": 1}, {"x": 2, "r": 4}]).observe(
        jc.Sample.from_times([1, 2, 3, 4, 5] * 2, covariates={"x": [1] * 5 + [2] * 5})
    )
    steps = [x for x in jc.plots.timeline(sample).lines if x.get_drawstyle() == "steps-post"]
    assert [(x.get_xdata()[-1], x.get_ydata()[-1]) for x in steps] == [(3, 3), (4, 4)]


def test_incidence_is_drawn_for_each_group():
    table = GROUPS.assign(cause=np.where(GROUPS.status, ["a", "a", "b", "a", "b"] * 12, None))
    fit = jc.fit("competing(exponential)", table, interval="wald")
    line = next(x for x in jc.plots.incidence(fit).lines if x.get_label() == "B, a: fit")
    own = table[table.group == "B"]
    share, rate = (own.cause == "a").sum() / own.status.sum(), own.status.sum() / own.time.sum()
    np.testing.assert_allclose(line.get_ydata(), -share * np.expm1(-rate * line.get_xdata()), 1e-6)


def test_a_regression_without_variables_is_a_distribution():
    life = jc.Regression("weibull", "life ~ 1", {"scale.intercept": 1.0}, shape=2.0)
    assert jc.log_prob(life, 2.0) == pytest.approx(stats.weibull_min(2, scale=np.e).logpdf(2), 1e-5)


@pytest.mark.parametrize("method", ["amle", "least-squares"])
def test_a_formula_that_splits_takes_the_methods_of_its_pieces(method):
    spelt = jc.fit("weibull", GROUPS, method, model=["life ~ group", "shape ~ group"])
    found = [spelt.estimate(f"median[group={label}]") for label in "AB"]
    np.testing.assert_allclose(found, jc.fit("weibull", GROUPS, method).estimate("median"), 1e-8)


@pytest.mark.parametrize(
    ("method", "error"), [("gibbs(draws=2000)", 0.02), ("quadrature", 1e-3), ("tierney-kadane", 2e-3)]
)
def test_the_plain_model_as_a_formula_takes_every_bayes_method(method, error):
    fit = jc.fit("exponential", ONE[["time", "status"]], method, model="life ~ 1")
    assert fit.estimate("mean") == pytest.approx(ONE.time.sum() / (ONE.status.sum() - 1), error + 2e-3)


@pytest.mark.parametrize(("interval", "error"), [("exact", 0.005), ("chi-square", 1e-6)])  # exact limits are simulated
def test_the_plain_model_as_a_formula_has_the_exponentials_exact_limits(interval, error):
    sample = jc.Type2(n=10, r=4).observe([1, 2, 3, 6])
    found = jc.fit("exponential", sample, model="life ~ 1", interval=interval).interval("mean")
    np.testing.assert_allclose(found, 2 * 48 / stats.chi2(8).ppf([0.975, 0.025]), error)


def test_a_study_finds_true_values_however_the_estimator_spells_the_model():
    estimators = [{"model": "life ~ group", "label": "formula"}, {"share": "shape", "label": "shared"}]
    study = jc.study(
        truth={"distribution": "weibull", "shape": 2, "scale": [1, 3]},
        schemes="by-group(A=type2(n=12,r=9),B=type2(n=12,r=9))",
        estimators=estimators,
        replicates=32,
    )
    true = {row["quantity"]: row["truth"] for row in study.rows}
    assert true == pytest.approx(
        {"shape": 2, "scale.intercept": 0, "scale.group[B]": np.log(3), "scale[A]": 1, "scale[B]": 3}
    )


def _posteriors_of_rates():
    totals = GROUPS.groupby("group").sum()
    return [
        stats.gamma(a + x.status, scale=1 / (b + x.time))
        for (a, b), x in zip([(2, 30), (9, 5)], totals.itertuples(), strict=True)
    ]


@pytest.mark.parametrize(("method", "error"), [("quadrature", 1e-4), ("tierney-kadane", 2e-3), ("importance", 1e-2)])
def test_each_group_has_its_own_prior_and_they_can_be_compared(method, error, tmp_path):
    prior, (a, b) = {"rate[A]": "gamma(2,30)", "rate[B]": "gamma(9,5)"}, _posteriors_of_rates()
    jc.fit("exponential", GROUPS, method, prior=prior, quantities="outlives").save(tmp_path / "fit.json")
    fit = jc.load(tmp_path / "fit.json")
    np.testing.assert_allclose(fit.estimate("rate"), [a.mean(), b.mean()], error)
    x, y = (own.ppf((np.arange(2000) + 0.5) / 2000) for own in (a, b))
    assert fit.estimate("outlives") == pytest.approx((y / (x[:, None] + y)).mean(), error * 2)


def test_a_shared_shape_has_the_posterior_that_is_left_once_the_rates_are_integrated_out():
    prior = {"shape": "gamma(2,1)", "rate": "gamma(1,10)"}
    shapes, failed = np.linspace(0.2, 3, 3000), GROUPS[GROUPS.status == 1]
    log_density = stats.gamma(2).logpdf(shapes) + len(failed) * np.log(shapes) + shapes * np.log(failed.time).sum()
    for _, own in GROUPS.groupby("group"):
        log_density -= (1 + own.status.sum()) * np.log(10 + (own.time.to_numpy()[:, None] ** shapes).sum(0))
    expected = np.average(shapes, weights=np.exp(log_density - log_density.max()))
    found = jc.fit("weibull", GROUPS, "quadrature", share="shape", prior=prior)
    assert found.estimate("shape") == pytest.approx(expected, 1e-4)


def test_tierney_kadane_with_a_shared_shape_is_the_ratio_of_two_laplace_integrals():
    def laplace(power):
        def loss(x):
            shape, rate = x[0], x[1:][(_GROUP == "B") * 1]
            time, failed = GROUPS.time.to_numpy(), GROUPS.status.to_numpy()
            loglik = failed @ jnp.log(shape * rate * time ** (shape - 1)) - rate @ time**shape
            return shape + 10 * x[1:].sum() - (1 + power) * jnp.log(shape) - loglik

        best = optimize.minimize(jax.jit(loss), [1.1, 0.08, 0.08], method="Nelder-Mead", tol=1e-12)
        return np.exp(-best.fun) / np.sqrt(np.linalg.det(jax.jit(jax.hessian(loss))(best.x)))

    with jax.enable_x64(True):
        expected = laplace(1) / laplace(0)
    found = jc.fit(
        "weibull", GROUPS, "tierney-kadane", share="shape", prior={"shape": "gamma(2,1)", "rate": "gamma(1,10)"}
    )
    assert found.estimate("shape") == pytest.approx(expected, 1e-5)


def test_a_bayes_fit_is_tested_at_the_mle():
    bayes, mle = (jc.goodness_of_fit(jc.fit("weibull", ONE[["time", "status"]], x), 0) for x in ("quadrature", "mle"))
    assert bayes["anderson_darling"]["statistic"] == pytest.approx(mle["anderson_darling"]["statistic"])
    assert "maximum likelihood" in bayes["note"]


def test_an_optimiser_searches_a_mixture_from_every_start():
    import optax

    times = np.append(_RNG.weibull(3, 30), 10 * _RNG.weibull(4, 30))
    own, newton = (
        jc.fit("mixture(weibull,weibull)", times, optimizer=x, interval="none") for x in (optax.adam(0.05), None)
    )
    assert own.loglik == pytest.approx(newton.loglik)


@pytest.mark.slow
def test_the_bias_under_a_stress_that_steps_is_taken_off():
    truth = jc.Regression(
        "exponential",
        "life ~ x",
        {"scale.intercept": 0.0, "scale.x": -1.0},
        stress="steps(x,levels=[0,1],changes=[0.7])",
    )
    study = jc.study(
        truth=truth,
        schemes="type2(n=30,r=24)",
        estimators=["mle", "mle(bias=corrected)"],
        quantities="scale.x",
        replicates=6000,
        seed=2,
    )
    plain, corrected = (row["bias"] / np.sqrt(row["mse"] / 6000) for row in study.rows)
    assert abs(corrected) < 3 < 6 < abs(plain)


def test_the_bias_with_late_entries_is_that_of_the_times_since_entry():
    times, entry = np.array([2.0, 3.5, 4, 7, 9]), np.array([0, 1, 3, 2, 0.5])
    late, shifted = (
        jc.Sample.from_times(times, [1, 1, 0, 1, 1], entry=entry),
        jc.Sample.from_times(times - entry, [1, 1, 0, 1, 1]),
    )
    found = [
        jc.fit("exponential", x, "mle(bias=corrected)", interval="none").estimate("scale") for x in (late, shifted)
    ]
    assert found[0] == pytest.approx(found[1]) != pytest.approx((times - entry).sum() / 4)


def test_ones_own_estimator_is_given_entries_and_fixed_values():
    def by_exposure(sample, fix):
        exposure = sum(
            (x.count * (x.time ** fix["shape"] - x.entry ** fix["shape"])).sum() for x in (sample.exact, sample.right)
        )
        return jc.Weibull(fix["shape"], (exposure / sample.failures) ** (1 / fix["shape"]))

    sample = jc.Sample.from_times([2.0, 3.5, 4, 7], [1, 1, 0, 1], entry=[0, 1, 3, 2])
    own, mle = (jc.fit("weibull", sample, x, fix={"shape": 2}, interval="none") for x in (by_exposure, "mle"))
    assert own.estimate("scale") == pytest.approx(mle.estimate("scale"))
    with pytest.raises(jc.InputError, match="Give it an argument"):
        jc.fit("weibull", sample, lambda sample: jc.Weibull(1, 1), fix={"shape": 2})


def test_turnbull_with_late_entries_is_kaplan_meier_where_times_are_exact():
    sample = jc.Sample.from_times([2, 3, 4, 6, 7, 9], [1, 1, 0, 1, 1, 0], entry=[0, 0, 1, 2.5, 5, 0])
    np.testing.assert_allclose(jc.turnbull(sample).survival, jc.kaplan_meier(sample).survival, atol=1e-7)


def test_turnbull_with_late_entries_is_the_life_table_of_inspections():
    rows = {"lower": [0, 1, 2, 1, 2], "upper": [1, 2, np.inf, 2, np.inf], "count": [2, 3, 5, 1, 9]}
    found = jc.turnbull(jc.Sample.from_intervals(**rows, entry=[0, 0, 0, 1, 1]))
    np.testing.assert_allclose(found.survival, [0.8, 0.8 * 14 / 18], atol=1e-7)


def test_right_truncated_intervals_are_drawn():
    sample = jc.Sample.from_intervals(
        [0, 1, 2, 0, 1], [1, 2, 3, 1, 2], [9, 5, 2, 7, 3], right_truncation=[3, 3, 3, 2, 2]
    )
    fit = jc.fit("exponential", sample, interval="wald")
    steps = next(x for x in jc.plots.survival(fit).lines if "Turnbull" in x.get_label())
    # Backwards in time, 2 of 16 fail in the third interval, and 8 of 24 in the second.
    expected = np.array([14 / 16 * 16 / 24, 14 / 16, 1]) * (1 - fit.estimate("reliability(3)"))
    np.testing.assert_allclose(1 - steps.get_ydata()[2::2], expected, 1e-5)


def test_a_search_of_removals_sees_each_cause():
    plan = jc.plan(
        truth="competing(a=exponential(1),b=exponential(3))",
        quantity="scale[b]",
        search={"scheme": "progressive-type2(n=6,m=4)"},
        replicates=64,
    )
    # One failure in four is of the cause b, so the log of its scale has a variance of 1 from 4 failures.
    assert plan.to_dict()["optimum"]["ranking"][0]["value"] == pytest.approx(1, 1e-4)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    "scheme",
    [jc.ProgressiveType1Interval(n=7, times=[1, 2, 4]), jc.Levels("type2(r=2)", [{"x": 1, "n": 3}, {"x": 2, "n": 4}])],
)
def test_more_schemes_cut_traced_lifetimes(scheme):
    times, dist = np.array([[0.5, 3.1, 1.2, 6.0, 2.2, 0.9, 4.4], [5, 0.2, 0.3, 1.5, 8, 2.5, 7]]), jc.Weibull(1.5, 3.0)
    covariates = {"x": [1] * 3 + [2] * 4} if scheme.group_labels else None
    plain = [jc.loglik(dist, scheme.observe(jc.Sample.from_times(x, covariates=covariates))) for x in times]
    np.testing.assert_allclose(jax.jit(lambda x: jc.loglik(dist, scheme.observe(x)))(times), plain)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("limit", [None, [9.0, 8, 7, 9, 9]])
def test_entries_truncation_groups_and_causes_go_with_traced_times(limit):
    dist, times = jc.competing(a=jc.Weibull(2.0, 5.0), b=jc.Weibull(1.0, 9.0)), jnp.array([2.0, 3.5, 4, 7, 1])
    labels = {"failed": [1, 1, 0, 1, 1], "group": list("XYXYY"), "cause": ["a", "b", None, None, "a"]}

    def loglik(times, entry):
        return jc.loglik(dist, jc.Sample.from_times(times, entry=entry, right_truncation=limit, **labels))

    entry = jnp.array([0, 1, 3, 2, 0.5])
    assert jax.jit(loglik)(times, entry) == pytest.approx(loglik(times, entry))
    by_differences = optimize.approx_fprime(times, lambda x: float(loglik(x, entry)), 1e-7)
    np.testing.assert_allclose(jax.grad(loglik)(times, entry), by_differences, atol=1e-5)
