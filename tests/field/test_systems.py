"""Systems of parts, as distributions and with fits among their parts."""

import itertools

import jax
import numpy as np
import pytest
from scipy import integrate, stats

import jaxcens as jc

PUMP, FAN = stats.weibull_min(2, scale=1000), stats.expon(scale=5000)
PLANT = "series(pumps=parallel(weibull(2,1000),lognormal(7,0.5)),fans=k-of-n(2,3,exponential(5000)))"


def plant_survival(t, longer=(1, 1, 1)):
    """Add up the chances of all the states of its five parts in which the plant works."""
    parts = PUMP.sf(t / longer[0]), stats.lognorm(0.5, scale=np.exp(7)).sf(t / longer[1]), *[FAN.sf(t / longer[2])] * 3
    return sum(
        np.prod([p if up else 1 - p for p, up in zip(parts, state, strict=True)], axis=0)
        for state in itertools.product((0, 1), repeat=5)
        if any(state[:2]) and sum(state[2:]) >= 2
    )


def exponential_fit(failures, mean, **options):
    return jc.fit(jc.Exponential, np.linspace(0.5, 1.5, failures) * mean, **({"interval": "wald"} | options))


def test_a_system_agrees_with_the_sum_over_its_states():
    found = jc.evaluate(PLANT, ["mean", "reliability(500)", "quantile(0.1)", "hazard(800)"], ages=[20, 900, 4000])
    slope = (plant_survival(799.99) - plant_survival(800.01)) / 0.02
    assert found.estimate("mean") == pytest.approx(integrate.quad(plant_survival, 0, 2e4, points=[1000])[0], rel=1e-7)
    assert found.estimate("reliability(500)") == pytest.approx(plant_survival(500), rel=1e-12)
    assert plant_survival(found.estimate("quantile(0.1)")) == pytest.approx(0.9, rel=1e-10)
    assert found.estimate("hazard(800)") == pytest.approx(slope / plant_survival(800), rel=1e-7)
    assert found.to_pandas()["reliability"].tolist() == pytest.approx(plant_survival(np.array([20, 900, 4000])))


def test_parts_are_ranked_by_the_gradient():
    gains = {x["part"]: x for x in jc.evaluate(PLANT, "reliability(500)").gains}
    steps = np.exp(1e-5 * np.eye(3))
    own = [(plant_survival(500, x) - plant_survival(500, 1 / x)) / 2e-5 for x in steps]
    assert [gains[x]["gradient"] for x in ("pumps/1", "pumps/2", "fans")] == pytest.approx(own, rel=1e-6)
    assert list(gains) == ["pumps", "pumps/2", "pumps/1", "fans"]
    assert gains["pumps"]["share"] + gains["fans"]["share"] == pytest.approx(1)


def test_a_tiny_chance_of_failure_keeps_its_digits():
    found = jc.evaluate("parallel(exponential(1e6),exponential(1e6),exponential(1e6))", "unreliability(1)")
    assert found.estimate("unreliability(1)") == pytest.approx((-np.expm1(-1e-6)) ** 3, rel=1e-10, abs=0)


def test_a_system_is_simulated_and_differentiated(x64):
    def mean(scale):
        return jc.parallel(jc.Exponential(scale), jc.Exponential(2.0)).mean()

    assert jax.grad(mean)(3.0) == pytest.approx(1 - (2 / 5) ** 2, rel=1e-6)
    lives = jc.simulate(1, PLANT, jc.Complete(2000)).exact.time
    assert stats.kstest(np.asarray(lives), lambda t: 1 - plant_survival(t)).pvalue > 0.001


def test_one_fit_errs_once_however_often_it_is_a_part(tmp_path):
    exponential_fit(20, 8).save(a := tmp_path / "a.json")
    exponential_fit(30, 30).save(b := tmp_path / "b.json")
    (copy := tmp_path / "copy.json").write_bytes(b.read_bytes())
    entry = jc.evaluate(f"series({a},{b},{copy},exponential(10))", "hazard(1)").estimates["hazard(1)"]
    value, se = 1 / 8 + 2 / 30 + 0.1, (1 / 8**2 / 20 + 4 / 30**2 / 30) ** 0.5
    assert (entry["value"], entry["se"]) == pytest.approx((value, se), rel=1e-6)
    assert entry["upper"] == pytest.approx(value * np.exp(1.959964 * se / value), rel=1e-6)


def test_few_failures_get_the_limits_of_the_posteriors():
    system = jc.series(exponential_fit(4, 10), exponential_fit(6, 10))
    found, usual = (jc.evaluate(system, "hazard(1)", interval=x) for x in ("equal-tailed", None))
    rng = np.random.default_rng(0)
    rates = rng.gamma(4, 1 / 40, 10**5) + rng.gamma(6, 1 / 60, 10**5)
    entry = found.estimates["hazard(1)"]
    assert usual.about["interval"] == "widened"
    assert usual.estimates["hazard(1)"]["upper"] == pytest.approx(0.2 * (entry["upper"] / entry["lower"]) ** 0.5)
    assert usual.estimates["hazard(1)"]["lower"] == entry["lower"]
    assert [(rates < entry[x]).mean() for x in ("lower", "upper")] == pytest.approx([0.025, 0.975], abs=4 * 0.0025)


@pytest.mark.parametrize(
    ("options", "choice"), [({}, "b"), ({"share": "shape"}, "b"), ({"model": "life ~ volts"}, "volts=15")]
)
def test_a_system_of_one_part_has_that_parts_error(options, choice):
    time = np.random.default_rng(2).weibull(2, 60) * np.repeat([9, 4], 30)
    table = {"time": time} | (
        {"volts": [10] * 30 + [20] * 30} if "model" in options else {"group": list("a" * 30 + "b" * 30)}
    )
    fit = jc.fit(jc.Weibull, table, interval="log-wald", **options)
    entry = jc.evaluate(jc.series((fit, choice)), "quantile(0.1)").estimates["quantile(0.1)"]
    assert (entry["lower"], entry["upper"]) == pytest.approx(fit.interval(f"quantile(0.1)[{choice}]"), rel=1e-5)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("k-of-n(4,3,exponential(1))", "k in k-of-n"),
        ("series()", "1 to 100 parts"),
        ("series(a=exponential(1),a=exponential(2))", "both called a"),
        ("series(weibull,exponential(1))", "shape"),
        ("series(missing.json,exponential(1))", "missing.json"),
        ("series(normal(1,1),exponential(1))", "negative life"),
        ("data.csv", "Fit them first"),
    ],
)
def test_a_bad_system_is_explained(command, text, said):
    ran = command("evaluate", text)
    assert ran.status == 2
    assert said in ran.err


def test_a_condition_in_brackets_is_not_a_parts_name(tmp_path):
    fit = jc.fit(jc.Exponential, {"time": [9, 7, 3, 2], "volts": [1, 1, 2, 2]}, model="life ~ volts", interval="wald")
    fit.save(path := tmp_path / "fit.json")
    found = jc.evaluate(f"series({path}[volts=1],hot={path})", "hazard(1)", at="volts=2", interval="wald")
    assert found.estimate("hazard(1)") == pytest.approx(1 / 8 + 1 / 2.5)


def test_parts_in_different_units_are_refused(tmp_path):
    for unit in ("hours", "km"):
        jc.fit(jc.Exponential, jc.read({unit: [1, 2, len(unit)]}), interval="wald").save(tmp_path / f"{unit}.json")
    with pytest.raises(jc.InputError, match="in hours and in km"):
        jc.evaluate(f"series({tmp_path}/hours.json,{tmp_path}/km.json)")
