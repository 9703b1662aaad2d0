"""Regressions as JAX functions, in studies and in plans."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from accelerated import FRAME, LEVELS, MODEL, MOTORS, SLOPE, TRUTH, arrhenius, weibull_loglik
from oracles import SCHEMES
from scipy import optimize, stats

import jaxcens as jc

exhaustive = pytest.mark.exhaustive
SCHEME = {"kind": "type1", "t": 2000, "levels": LEVELS}
BOND = TRUTH | {"shape": 1.66667, "coefficients": {"scale.intercept": -16.733, SLOPE: 0.7265}}
SEARCH = {"scheme": "type1(n=300,t=183)", "ranges": {"temp": [50, 120]}}


def life(slope=0.65, shape=2.0, **options):
    return jc.Regression(jc.Weibull, MODEL, {"scale.intercept": -14.0, SLOPE: slope}, shape=shape, **options)


def test_the_loglik_and_its_gradient(x64):
    sample, slopes = jc.read(MOTORS, covariates="temp"), jnp.array([0.85, 0.9])
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(lambda b: jc.loglik(life(b), sample))))(slopes)
    by_scipy = lambda b: weibull_loglik(2.0, -14 + float(b) * arrhenius(FRAME.temp))
    np.testing.assert_allclose(values, list(map(by_scipy, slopes)), rtol=1e-12)
    np.testing.assert_allclose(gradients, [(by_scipy(b + 1e-7) - by_scipy(b - 1e-7)) / 2e-7 for b in slopes], rtol=1e-6)
    assert jc.score(life(0.85), sample)[2] == pytest.approx(float(gradients[0]))


@exhaustive
def test_the_mle_is_differentiable_in_times_and_covariates(x64):
    def slope(time, temp):
        sample = jc.Sample.from_times(time, FRAME.status.to_numpy(), covariates={"temp": temp})
        return jc.mle(jc.Weibull, sample, model=MODEL).distribution.coefficients[SLOPE]

    time, temp = FRAME.time.to_numpy(float), FRAME.temp.to_numpy(float)
    gradients = jax.jit(jax.grad(slope, (0, 1)))(time, temp)
    nudge = 1e-4 * (FRAME.temp == 170).to_numpy()
    for i, gradient in enumerate(gradients):
        up, down = (slope(time + sign * nudge * (i == 0), temp + sign * nudge * (i == 1)) for sign in (1, -1))
        np.testing.assert_allclose(gradient @ nudge, (up - down) / 2, rtol=1e-4)


@exhaustive
def test_simulating_and_fitting_compose_under_vmap_and_grad(x64):
    scheme = jc.Levels("type2(r=5)", LEVELS)
    estimate = lambda b, seed: jc.mle("weibull", jc.simulate(seed, life(b), scheme), model=MODEL).distribution
    # Under Type-II censoring the estimate moves exactly with the truth.
    found = jax.jit(jax.vmap(jax.jacfwd(estimate), (None, 0)))(0.65, jnp.arange(3))
    np.testing.assert_allclose([found.coefficients[SLOPE], found.shape], [[1] * 3, [0] * 3], atol=1e-7)


@exhaustive
@pytest.mark.parametrize(
    "stress", [None, "steps(temp,levels=[60,100],changes=[1500])", "ramp(temp,start=40,rate=0.04)"]
)
def test_the_expected_information_is_the_variance_of_the_simulated_score(x64, stress):
    truth, scheme = (
        life(stress=stress),
        jc.Hybrid1(n=20, r=16, t=2000) if stress else jc.Levels("type1(t=2000)", LEVELS),
    )
    scores = np.asarray(jc.score(truth, jc.simulate(1, truth, scheme, 4000)))
    products = scores[:, :, None] * scores[:, None]
    assert (np.abs(scores.mean(0)) < 4 * stats.sem(scores)).all()
    assert (np.abs(products.mean(0) - jc.expected_information(truth, scheme)) < 4 * stats.sem(products)).all()


def test_a_study_of_an_exponential_slope_has_its_exact_error():
    truth = {
        "distribution": "exponential",
        "model": "life ~ x",
        "coefficients": {"scale.intercept": 1, "scale.x": [-1, 2]},
    }
    levels = [{"x": 0, "n": 12, "r": 4}, {"x": 1, "n": 9, "r": 7}]
    found = jc.study(
        truth=truth, schemes={"kind": "type2", "levels": levels}, quantities=["scale.x", "mean[x=2]"], replicates=4000
    )
    assert [row["truth"] for row in found.rows] == pytest.approx([-1, np.exp(-1), 2, np.exp(5)])
    mean, variance = (
        f(7) - f(4) * sign for f, sign in ((lambda r: stats.loggamma.mean(r) - np.log(r), 1), (stats.loggamma.var, -1))
    )
    for row in found.rows[::2]:
        assert abs(row["bias"] - mean) < 4 * row["bias_mcse"]
        assert abs(row["mse"] - variance - mean**2) < 4 * row["mse_mcse"]
    assert "levels" in found.to_csv()


@exhaustive
def test_a_study_is_its_replicates_fitted_one_by_one(command, write, tmp_path):
    scheme = {"kind": "progressive-type2", "levels": [x | {"removals": [x["n"] - 4, 0, 0, 0]} for x in LEVELS]}
    estimators = [{}, {"model": "life ~ temp"}, {"distribution": "lognormal"}, {"model": []}]
    fields = {"truth": TRUTH, "schemes": scheme, "replicates": 40, "seed": 3}
    rows = jc.study(**fields, estimators=estimators).rows
    batch = jc.simulate(3, life(), jc.Levels("progressive-type2", scheme["levels"]), 40)
    assert rows[2]["mean"] == pytest.approx(jc.fit("weibull", batch, model=MODEL).estimate(SLOPE).mean(), rel=1e-4)
    truths = {(row["estimator"], row["quantity"]): row["truth"] for row in rows}
    assert [x for (_, name), x in truths.items() if name in ("scale.temp", "sigma")] == [None, None]
    assert rows[-1]["truth"] == pytest.approx(np.exp(-14 + 0.65 * arrhenius(100)))


@exhaustive
def test_a_step_stress_study_sweeps_its_stress_and_resumes(tmp_path):
    stresses = [f"steps(temp,levels=[60,100],changes=[{time}])" for time in (1000, 2000)]
    fields = {"truth": TRUTH, "schemes": {"kind": "type1", "n": 60, "t": 2400, "stress": stresses}}
    jc.study(**fields, replicates=500, checkpoint=tmp_path / "c")
    found = jc.study(**fields, replicates=2000, checkpoint=tmp_path / "c")
    for cell, time in zip(found.cells, (1000, 2000), strict=True):
        share = stats.weibull_min.cdf(np.array([time, 2400 - time]) @ np.exp(14 - 0.65 * arrhenius([60, 100])), 2)
        assert abs(cell["mean_failures"] - 60 * share) < 4 * (60 * share * (1 - share) / 2000) ** 0.5
    with pytest.raises(jc.InputError):
        jc.study(**fields | {"truth": TRUTH | {"shape": 3}}, replicates=2000, checkpoint=tmp_path / "c")


def test_a_replicate_is_replayed_with_its_covariates(command, write):
    file = write(
        f'truth = {{ distribution = "weibull", shape = 2, model = "{MODEL}", coefficients = '
        f'{{ "scale.intercept" = -14, "{SLOPE}" = 0.65 }} }}\n'
        'schemes = { kind = "type2", r = 2, levels = [{ temp = 60, n = 3 }, { temp = 80, n = 2 }] }',
        "study.toml",
    )
    lines = command("study", file, "--replay", "0:1").out.splitlines()
    assert [line.split(",", 1)[1] for line in lines] == [
        "status,count,temp",
        *["1,1,60.0"] * 2,
        "0,1,60.0",
        *["1,1,80.0"] * 2,
    ]


@pytest.mark.parametrize(
    ("changes", "says"),
    [
        ({"schemes": "type1(n=5,t=3)"}, "the model needs temp"),
        ({"schemes": SCHEME | {"levels": LEVELS[:1]}}, "every unit has temp=60"),
        ({"schemes": SCHEME | {"levels": [{"temp": 60, "n": 5}, {"n": 5}]}}, "level 2: temp needs one number"),
        ({"truth": TRUTH | {"coefficients": {"scale": {"intercept": 1}}}}, "in quotes"),
        ({"truth": TRUTH | {"coefficients": {"scale.intercept": 1}}}, "no value for the coefficient"),
        ({"truth": TRUTH | {"scale": 3}}, "give its coefficients"),
    ],
)
def test_bad_studies_are_refused(changes, says):
    with pytest.raises(jc.InputError, match=says):
        jc.study(**{"truth": TRUTH, "schemes": SCHEME} | changes)


@pytest.mark.parametrize(
    ("changes", "says"),
    [
        ({"ranges": {}}, "ranges lacks temp"),
        ({"ranges": {"temp": [120, 50]}}, "rising order"),
        ({"ranges": {"temp": [-300, 50]}}, "absolute zero"),
        ({"levels": 1}, "every unit has temp"),
        ({"levels": 2, "middle": 0.2}, "three levels"),
        ({"criterion": "E"}, "unknown criterion"),
        ({"scheme": "progressive-type2(n=4,removals=[1,1])"}, "cannot be shared among levels"),
    ],
)
def test_bad_searches_are_refused(changes, says):
    with pytest.raises(jc.InputError, match=says):
        jc.plan(truth=BOND, quantity="quantile(0.1)[temp=50]", search=SEARCH | changes)


def variance_of_log_mean(x, shares, at, stop=1.0):
    """For an exponential with ln mean = 1 - 3x, each unit's information is its chance of failing."""
    design = np.stack([np.ones(len(x)), x])
    weights = np.array(shares) * -np.expm1(-stop * np.exp(3 * np.array(x) - 1))
    return np.array([1, at]) @ np.linalg.solve(design * weights @ design.T, [1, at])


EXPONENTIAL = {
    "distribution": "exponential",
    "model": "life ~ x",
    "coefficients": {"scale.intercept": 1, "scale.x": -3},
}


@exhaustive
def test_the_optimal_plan_is_the_least_of_the_closed_form():
    search = {"scheme": "type1(n=1000,t=0.2)", "ranges": {"x": [0, 1]}}
    found = jc.plan(truth=EXPONENTIAL, quantity="mean[x=0]", search=search, replicates=2000).optimum
    variance = lambda p: variance_of_log_mean([p[0], 1], [p[1], 1 - p[1]], 0, 0.2)
    best = optimize.minimize(variance, [0.3, 0.7], bounds=[(0, 0.9), (0.01, 0.99)], tol=1e-12)
    low, high = found["levels"]
    np.testing.assert_allclose([low["x"], low["share"], high["x"]], [*best.x, 1], atol=2e-3)
    assert found["large_sample_precision"] == pytest.approx((best.fun / 1000) ** 0.5, rel=1e-4)
    assert low["n"] + high["n"] == 1000
    assert abs(found["precision"] / found["large_sample_precision"] - 1) < 0.1


@exhaustive
def test_the_compromise_plan_has_its_middle_and_its_least_failures():
    search = SEARCH | {"middle": 0.2, "least_failures": 25}
    levels = jc.plan(truth=BOND, at={"temp": 50}, search=search, replicates=200).optimum["levels"]
    x = arrhenius([level["temp"] for level in levels])
    assert (x[1], levels[1]["n"]) == pytest.approx(((x[0] + x[2]) / 2, 60))
    assert 24.5 < min(level["expected_failures"] for level in levels) < 26


@exhaustive
def test_the_best_time_of_change_is_the_least_of_the_closed_form():
    search = {"scheme": "type1(n=100,t=2)", "stress": "steps(x,levels=[0.3,1])"}
    found = jc.plan(truth=EXPONENTIAL, quantity="mean[x=0]", search=search, replicates=200)

    def variance(time):
        first = -np.expm1(-time * np.exp(-0.1))
        return (1 / 0.7) ** 2 / first + (0.3 / 0.7) ** 2 / ((1 - first) * -np.expm1(-(2 - time) * np.exp(2)))

    best = optimize.minimize_scalar(variance, bounds=(0.1, 1.99))
    assert found.optimum["levels"][0]["change"] == pytest.approx(best.x, abs=0.01)
    assert found.optimum["large_sample_precision"] == pytest.approx((best.fun / 100) ** 0.5, rel=1e-4)
    assert "change" in repr(found)


@exhaustive
def test_a_plan_compares_designs_with_levels_from_a_saved_fit(tmp_path):
    jc.fit("exponential", MOTORS, model="life ~ temp").save(tmp_path / "fit.json")
    levels = [[{"temp": low, "n": 30}, {"temp": 220, "n": 10}] for low in (160, 190)]
    schemes = {"kind": "type2", "r": 8, "levels": levels}
    found = jc.plan(truth=str(tmp_path / "fit.json"), quantity="scale.temp", schemes=schemes, replicates=200)
    assert [row["large_sample_precision"] for row in found.designs] == pytest.approx([0.5 / 60, 0.5 / 30])


@exhaustive
@pytest.mark.parametrize("scheme", [one for one in SCHEMES if not one.group_labels], ids=str)
def test_a_level_under_any_scheme_is_that_scheme_at_its_stress(scheme, x64):
    truth = jc.Regression("weibull", "life ~ x", {"scale.intercept": 0.0, "scale.x": 0.3}, shape=1.5)
    tests = jc.simulate(0, truth, jc.Levels(scheme, [{"x": -1}, {"x": 1}]), 500)
    scores = np.asarray(jc.score(truth, tests))
    assert (np.abs(scores.mean(0)) < 4 * stats.sem(scores)).all()
    assert (tests.n == 2 * jc.simulate(0, truth.at(x=0), scheme).n).all()
