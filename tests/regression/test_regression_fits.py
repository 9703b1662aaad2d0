"""Fits under formulas, against SciPy's densities and optimisers."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from accelerated import FRAME, MODEL, MOTORS, SLOPE, arrhenius, maximum, motors_loglik, weibull_loglik
from scipy import integrate, stats

import jaxcens as jc

exhaustive = pytest.mark.exhaustive
START = [1.0, 10.0, 0.8]


@pytest.fixture(scope="module")
def fit():
    return jc.fit("weibull", MOTORS, model=MODEL, at={"temp": 130})


def test_the_estimate_is_the_maximum(fit):
    (log_shape, log_scale, slope), best = maximum(motors_loglik, START)
    found = [fit.loglik, fit.estimate("shape"), fit.estimate(SLOPE), fit.distribution.at(temp=130).scale]
    np.testing.assert_allclose(found, [best, np.exp(log_shape), slope, np.exp(log_scale)], rtol=1e-6)
    gap = arrhenius(130) - arrhenius(220)
    assert fit.estimate("acceleration[temp=130/temp=220]") == pytest.approx(np.exp(slope * gap), rel=1e-5)


def test_profile_limits_lie_where_the_likelihood_has_fallen_far_enough(fit):
    life = fit.to_dict()["b10_life"]["quantile(0.1)[temp=130]"]
    for limit in (life["lower"], life["upper"]):
        held = lambda x, q=limit: motors_loglik([x[0], np.log(q) - np.log(-np.log(0.9)) / np.exp(x[0]), x[1]])
        assert 2 * (fit.loglik - maximum(held, [1.0, 0.8])[1]) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-4)


def test_the_likelihood_ratio_tests_are_those_of_the_rival_models(fit):
    failing = FRAME[FRAME.temp > 150]
    level = np.unique(failing.temp, return_inverse=True)[1]
    flat = maximum(lambda x: weibull_loglik(np.exp(x[0]), x[1]), [0.0, 9.0])[1]
    free = maximum(lambda x: weibull_loglik(np.exp(x[0]), x[1:][level], failing), [1, 8.5, 7.5, 6.5])[1]
    apart = maximum(lambda x: weibull_loglik(np.exp(x[:3])[level], x[3:][level], failing), [1, 1, 1, 8.5, 7.5, 6.5])[1]
    tests = fit.to_dict()["tests"]
    expected = 2 * np.array([fit.loglik - flat, free - fit.loglik, apart - free])
    np.testing.assert_allclose([test["statistic"] for test in tests], expected, rtol=1e-6)
    assert [test["degrees_of_freedom"] for test in tests] == [1, 2, 2]
    assert any("do not seem to have one shape" in warning for warning in fit.warnings)


def test_a_far_condition_draws_a_warning_with_its_distance(fit):
    assert not any("far outside" in warning for warning in fit.warnings)
    far = jc.fit("weibull", MOTORS, model=MODEL, at={"temp": 40}, interval="none")
    distance = (arrhenius(40) - arrhenius(170)) / (arrhenius(170) - arrhenius(220))
    assert any(f"lies {distance:.1f} times that range" in warning for warning in far.warnings)


def test_a_saved_fit_loads_and_answers_new_questions(fit, tmp_path):
    fit.save(tmp_path / "fit.json")
    loaded = jc.load(tmp_path / "fit.json")
    assert repr(loaded) == repr(fit)
    assert loaded.estimate(SLOPE) == pytest.approx(fit.estimate(SLOPE), rel=1e-12)


def test_failures_at_one_level_alone_leave_no_slope():
    frame = FRAME.assign(status=FRAME.status * (FRAME.temp == 220))
    with pytest.raises(jc.NoEstimateError, match="only at temp=220"):
        jc.fit("weibull", frame, model=MODEL)


def test_the_origin_and_unit_of_a_covariate_do_not_matter():
    plain, stamped = (
        jc.fit("weibull", FRAME.assign(x=x), model="life ~ x", interval="wald")
        for x in (FRAME.temp, 1.7e9 + FRAME.temp / 100)
    )
    assert stamped.loglik == pytest.approx(plain.loglik, abs=1e-5)
    assert stamped.se("scale.x") == pytest.approx(100 * plain.se("scale.x"), rel=1e-5)


class Own(jc.Family):
    power = jc.positive()
    scale = jc.positive()

    def cumulative_hazard(self, t):
        return jnp.log1p((t / self.scale) ** self.power)


@exhaustive
def test_a_users_family_with_intervals_counts_late_entries_and_two_formulas():
    rng = np.random.default_rng(1)
    x, maker = rng.uniform(1, 3, 150), rng.choice(["p", "q"], 150)
    life = stats.fisk.rvs(3 * x**0.3, scale=np.exp(2 - x + (maker == "q")), random_state=rng)
    entry, kind, count = life * rng.random(150) * (x > 2), rng.integers(0, 3, 150), rng.integers(1, 4, 150)
    upper = np.choose(kind, [life, 1.5 * life, np.inf])
    sample = jc.Sample.from_intervals(life, upper, count, entry=entry, covariates={"x": x, "maker": maker})

    def loglik(b):
        law = stats.fisk(np.exp(b[0] + b[1] * np.log(x)), scale=np.exp(b[2] + b[3] * x + b[4] * (maker == "q")))
        chance = np.where(kind == 0, law.pdf(life), law.sf(life) - law.sf(upper))
        return count @ np.log(chance / law.sf(entry))

    found = jc.fit(Own, sample, model=["power ~ log(x)", "life ~ x + maker"], interval="wald")
    np.testing.assert_allclose(found.to_pandas().value, maximum(loglik, [1, 0, 2, -1, 1])[0], atol=1e-5)


@exhaustive
@pytest.mark.parametrize("family", ["lognormal", "gamma", "normal", "weibull3", "exponential", "chen"])
def test_a_factor_alone_is_a_fit_of_groups_that_share_the_rest(family):
    rng = np.random.default_rng(2)
    group = np.repeat(["a", "b", "c"], 25)
    frame = pd.DataFrame({"time": 1 + rng.weibull(2.5, 75) * np.repeat([1.0, 1.5, 2.0], 25), "group": group})
    names = list(jc.fit(family, frame, interval="none").distribution.parameters)
    own = next((name for name in names if name in ("scale", "mu")), names[0])
    shared = jc.fit(family, frame, share=[name for name in names if name != own], interval="none")
    tied = jc.fit(family, frame, model=f"{own} ~ group", at={"group": "b"})
    assert tied.loglik == pytest.approx(shared.loglik, abs=1e-7)
    assert tied.se("median") == pytest.approx(shared.se("median[b]"), rel=1e-4)
    assert "B10 life[group=b]" in repr(tied)


@pytest.mark.parametrize(
    ("stress", "volts"),
    [
        ("steps(volts,levels=[10,20,30],changes=[1,2])", lambda t: 10 + 10 * (t > 1) + 10 * (t > 2)),
        pytest.param("ramp(volts,start=5,rate=8)", lambda t: 5 + 8 * t, marks=exhaustive),
    ],
)
def test_a_changing_stress_is_cumulative_exposure(stress, volts):
    times = np.sort(np.random.default_rng(3).weibull(2, 30)) * 2

    def loglik(b):
        speed = lambda t: np.exp(-b[1] - b[2] * np.log(volts(t) / 20))
        exposure = [integrate.quad(speed, 0, t, points=[1, 2])[0] for t in times]
        return (stats.weibull_min.logpdf(exposure, np.exp(b[0])) + np.log(speed(times))).sum()

    found = jc.fit("weibull", times, model="life ~ log(volts)", stress=stress, interval="none")
    at = [
        np.log(found.estimate("shape")),
        np.log(found.distribution.at(volts=20).scale),
        found.estimate("life.log(volts)"),
    ]
    assert loglik(at) == pytest.approx(found.loglik, abs=1e-7)
    assert maximum(loglik, at)[1] < found.loglik + 1e-7


@exhaustive
def test_a_partially_accelerated_test_has_the_exponentials_closed_form():
    times = np.array([0.3, 0.9, 1.4, 2.1, 2.2, 2.5, 2.6, 3.0])
    stress = "steps(on,levels=[0,1],changes=[2])"
    found = jc.fit("exponential", times, model="life ~ on", stress=stress, at=[{"on": 0}, {"on": 1}])
    before, after = np.minimum(times, 2).sum() / 3, np.maximum(times - 2, 0).sum() / 5
    assert found.estimate("acceleration") == pytest.approx(before / after, rel=1e-9)


@exhaustive
def test_a_known_coefficient_is_held():
    found = jc.fit("weibull", MOTORS, model=MODEL, fix={SLOPE: 0.7})
    assert found.loglik == pytest.approx(maximum(lambda x: motors_loglik([*x, 0.7]), START[:2])[1], abs=1e-7)
    assert found.to_dict()["fixed"] == {SLOPE: 0.7}
    assert "fixed" in repr(found)


@exhaustive
def test_nuts_under_a_bounded_prior_agrees_with_a_grid():
    found = jc.fit("weibull", MOTORS, "nuts", model=MODEL, fix={"shape": 3}, prior={SLOPE: "uniform(0.6,0.85)"})
    slopes, scales = np.linspace(0.6, 0.85, 101)[:-1] + 0.00125, np.linspace(7.5, 8.5, 60)
    weight = np.exp([[motors_loglik([np.log(3), y, b], 185) + 146 for y in scales] for b in slopes]).sum(1)
    error = found.se(SLOPE) / found.diagnostics["effective_sample_size"] ** 0.5
    assert abs(found.estimate(SLOPE) - weight @ slopes / weight.sum()) < 4 * error
    assert 0.6 < found.draws(SLOPE).min() < found.draws(SLOPE).max() < 0.85


@exhaustive
def test_nuts_withholds_a_mean_life_that_does_not_exist():
    found = jc.fit("weibull", MOTORS, "nuts(draws=100,warmup=100)", model=MODEL, at={"temp": 130})
    assert [found.status_of(name) for name in (SLOPE, "quantile(0.1)")] == ["converged", "no-moment"]
    assert jc.predict(found).rows[-1]["group"] == "temp=130"


@exhaustive
def test_simulated_limits_keep_each_levels_rule(command, write, tmp_path):
    rows = "".join(f"{t * (4 - v)},{v}\n" for v in (1, 2, 3) for t in (3 + v, 7, 12 - v, 14, 20, 31))
    options = ["--model", "life ~ volts", "--dist", "exponential", "--scheme", "type2(r=4)", "--json"]
    ran = command(
        "fit", write(f"time,volts\n{rows}"), *options, "--interval", "calibrated(999)", "--out", tmp_path / "f.json"
    )
    assert ran.json["simulated_scheme"] == "; ".join(f"type2(n=6,r=4) at volts={v}" for v in (1, 2, 3))
    slope = ran.json["estimates"]["scale.volts"]
    assert jc.load(tmp_path / "f.json").interval("scale.volts") == pytest.approx((slope["lower"], slope["upper"]))


@exhaustive
def test_the_bootstrap_of_an_exponential_slope_has_its_f_distribution():
    sample = jc.Sample.from_times([2, 5, 9, 11, 1, 2, 3, 4], covariates={"x": [0] * 4 + [1] * 4})
    found = jc.fit("exponential", sample, model="life ~ x", interval="bootstrap")
    shares = stats.f.cdf(np.exp(np.array(found.interval("scale.x")) - found.estimate("scale.x")), 8, 8)
    np.testing.assert_allclose(shares, [0.025, 0.975], atol=4 * (0.025 * 0.975 / 9999) ** 0.5)


@exhaustive
def test_compare_ranks_families_under_one_formula(fit):
    found = jc.compare(MOTORS, ["lognormal", "weibull", "chen"], model=MODEL, at="temp=130", resamples=199)
    assert [row["status"] for row in found.rows] == ["converged", "converged", "invalid-data"]
    assert found.rows[0]["aic"] == pytest.approx(6 - 2 * fit.loglik)
    assert found.rows[0]["b10_life"] == pytest.approx({"quantile(0.1)[temp=130]": fit.estimate("quantile(0.1)")})
    assert 0.05 < found.rows[0]["anderson_darling"]["p_value"] < 1


@exhaustive
def test_a_new_units_limits_are_students_for_a_normal_regression():
    x, y = np.arange(16.0), np.random.default_rng(4).normal(50 + np.arange(16), 2)
    found = jc.fit("normal", pd.DataFrame({"time": y, "x": x}), model="life ~ x", at={"x": 20})
    (row,) = jc.predict(found).rows
    line = np.polyfit(x, y, 1)
    spread = np.std(y - np.polyval(line, x), ddof=2) * (1 + 1 / 16 + (20 - x.mean()) ** 2 / (16 * x.var())) ** 0.5
    shares = stats.t.cdf((np.array([row["lower"], row["upper"]]) - np.polyval(line, 20)) / spread, 14)
    np.testing.assert_allclose(shares, [0.025, 0.975], atol=4 * (0.025 * 0.975 / 9999) ** 0.5)


@exhaustive
def test_running_units_at_many_levels_make_one_fleet():
    rng = np.random.default_rng(5)
    x = rng.random(400)
    life = rng.exponential(np.exp(x))
    found = jc.fit("exponential", {"time": np.minimum(life, 1), "status": life < 1, "x": x}, model="life ~ x")
    count = jc.predict(found, by=0.5, resamples=499).rows[-1]
    expected = -np.expm1(-0.5 / found.distribution.at(x=x[life > 1]).scale).sum()
    assert abs(count["median"] - expected) < 2


@exhaustive
def test_the_report_has_the_plots_of_a_regression(fit, tmp_path):
    jc.report(fit, tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text()
    assert all(f'aria-label="{name} plot"' in page for name in ("life-stress", "probability", "residuals"))
    ax = jc.plots.life_stress(fit)
    x, y = next(line for line in ax.lines if line.get_label() == "10% failed").get_data()
    np.testing.assert_allclose(y, fit.distribution.at(temp=x).quantile(0.1), rtol=1e-5)
    failed, points = FRAME[FRAME.status == 1], jc.plots.residuals(fit, "temp").collections[0].get_offsets()
    moved = np.log(failed.time / fit.distribution.at(temp=failed.temp.to_numpy()).scale)
    np.testing.assert_allclose(np.diff(points[:, 1]), np.diff(moved), atol=1e-6)


@exhaustive
def test_a_long_frame_agrees_with_its_own_score():
    rng = np.random.default_rng(6)
    x = rng.normal(size=(8, 150_000))
    life = rng.weibull(2, 150_000) * np.exp(0.1 * x.sum(0))
    frame = pd.DataFrame({"time": np.minimum(life, 1), "status": 1 * (life < 1)} | {f"x{i}": x[i] for i in range(8)})
    found = jc.fit("weibull", frame, model="life ~ " + "+".join(frame.columns[2:]), interval="wald")
    shape, intercept, *slopes = found.to_pandas().value
    assert np.abs(x @ (frame.status - (frame.time / np.exp(intercept + slopes @ x)) ** shape)).max() < 1e-5
    test = found.to_dict()["tests"][0]
    assert test["statistic"] == pytest.approx((slopes[0] / found.se("scale.x0")) ** 2)
