"""Each general estimator under formulas, against the MLE or a posterior summed on a dense grid in NumPy."""

import jax
import numpy as np
import pytest
from scipy import integrate, optimize, stats

import jaxcens as jc

FORMULA = "life ~ log(v)"
VOLTS = np.repeat([10.0, 20.0, 40.0], 20)
LIVES = np.exp(7 - 1.5 * np.log(VOLTS)) * np.random.default_rng(0).weibull(2, 60)
TABLE = {"time": np.minimum(LIVES, 40), "status": (LIVES < 40) * 1, "v": VOLTS}
STEPS = "steps(v,levels=[10,20],changes=[15])"


@pytest.mark.parametrize("stress", [None, STEPS])
@pytest.mark.slow
def test_em_reaches_the_mle_and_its_errors(stress):
    table = {name: TABLE[name][:40] for name in ("time", "status")} if stress else TABLE
    em, mle = (jc.fit("weibull", table, x, model=FORMULA, stress=stress, interval="wald") for x in ("em", "mle"))
    assert em.loglik == pytest.approx(mle.loglik, abs=1e-8)
    np.testing.assert_allclose(em.covariance, mle.covariance, rtol=2e-2 if stress else 1e-5)


def dense_posterior(slope_prior):
    """With the shape fixed at 2: the slope, ln life at 15 volts, and their weights."""
    slope, middle = np.meshgrid(np.linspace(-2.3, -0.7, 801), np.linspace(2.2, 3.6, 401))
    log_life = middle[..., None] + slope[..., None] * np.log(VOLTS / 15)
    loglik = (-2 * TABLE["status"] * log_life - (TABLE["time"] / np.exp(log_life)) ** 2).sum(-1)
    weight = np.exp(loglik - loglik.max()) * slope_prior(slope)
    return slope, middle, weight / weight.sum()


@pytest.mark.parametrize(
    ("method", "prior", "density", "tolerance"),
    [
        ("quadrature", "normal(-1.4,0.3)", stats.norm(-1.4, 0.3).pdf, 1e-5),
        ("quadrature", "uniform(-1.601,-0.999)", stats.uniform(-1.601, 0.602).pdf, 1e-4),
        ("tierney-kadane", "normal(-1.4,0.3)", stats.norm(-1.4, 0.3).pdf, 1e-3),
        ("lindley", "normal(-1.4,0.5)", stats.norm(-1.4, 0.5).pdf, 5e-3),
    ],
)
@pytest.mark.slow
def test_bayes_estimates_of_coefficients_conditions_and_comparisons(method, prior, density, tolerance):
    slope, middle, weight = dense_posterior(density)
    expected = {
        "scale.log(v)": slope,
        "reliability(10)[v=15]": np.exp(-((10 / np.exp(middle)) ** 2)),
        "acceleration[v=10/v=20]": 0.5**slope,
    }
    options = {"model": FORMULA, "fix": {"shape": 2}, "prior": {"scale.log(v)": prior}, "quantities": list(expected)}
    found = jc.fit("weibull", TABLE, method, **options).to_dict()["estimates"]
    for name, values in expected.items():
        assert found[name]["value"] == pytest.approx((weight * values).sum(), rel=tolerance), name
        order = np.argsort(values, None)
        median = values.ravel()[order][np.searchsorted(weight.ravel()[order].cumsum(), 0.5)]
        assert found[name]["median"] == pytest.approx(median, rel=2e-2), name


def test_a_grid_counts_only_the_coefficients_that_are_free():
    held = {"model": FORMULA, "fix": {"scale.log(v)": -1.5}}
    moved = TABLE | {"time": TABLE["time"] * VOLTS**1.5}
    with_formula, without = jc.fit("weibull", TABLE, "quadrature", **held), jc.fit("weibull", moved, "quadrature")
    assert with_formula.interval("shape") == pytest.approx(without.interval("shape"), rel=1e-4)
    with pytest.raises(jc.InputError, match="one or two, and here there are 3"):
        jc.fit("weibull", TABLE, "quadrature", model=FORMULA)


CAUSES = {"a": (1.5, 6.0, -1.0), "b": (3.0, 9.0, -2.4)}


def under_steps(family="competing(a=weibull,b=weibull)"):
    coefficients = {
        f"scale[{cause}].{term}": x
        for cause, own in CAUSES.items()
        for term, x in zip(("intercept", "log(v)"), own[1:], strict=True)
    }
    return jc.Regression(
        family, FORMULA, coefficients, stress=STEPS, **{f"shape[{x}]": own[0] for x, own in CAUSES.items()}
    )


def exposure(time, intercept, slope):
    speeds = np.exp(-intercept - slope * np.log([10, 20]))
    return speeds[0] * np.minimum(time, 15) + speeds[1] * np.maximum(time - 15, 0), speeds[1 * (time > 15)]


def test_each_cause_ages_on_its_own_clock_under_step_stress(x64):
    sample = jc.simulate(0, under_steps(), jc.Type1(3000, t=22.0))
    time, cause, count = (np.ravel(x) for x in (sample.exact.time, sample.exact.cause, sample.exact.count))

    def log_survival(t):
        return -sum(exposure(t, *own[1:])[0] ** own[0] for own in CAUSES.values())

    def hazard(t, shape, *line):
        aged, speed = exposure(t, *line)
        return shape * aged ** (shape - 1) * speed

    own_hazard = np.where(cause == 1, hazard(time, *CAUSES["a"]), hazard(time, *CAUSES["b"]))
    expected = count @ (np.log(own_hazard) + log_survival(time)) + (3000 - count.sum()) * log_survival(22.0)
    assert jc.loglik(under_steps(), sample) == pytest.approx(expected, rel=1e-10)
    share = integrate.quad(lambda t: hazard(t, *CAUSES["b"]) * np.exp(log_survival(t)), 0, 22, points=[15])[0]
    assert count @ (cause == 2) == pytest.approx(3000 * share, abs=4 * (3000 * share * (1 - share)) ** 0.5)
    fit = jc.fit("competing(weibull)", sample, model=FORMULA, stress=STEPS, interval="wald")
    for name, value in jax.tree.map(float, under_steps().parameter_values).items():
        assert fit.estimate(name) == pytest.approx(value, abs=4 * fit.se(name)), name


def test_spacings_with_causes_are_rises_in_the_cumulative_incidence():
    time, is_b = np.sort(LIVES[:20]), np.arange(20) % 3 == 0
    fit = jc.fit("competing(exponential)", {"time": time, "cause": np.where(is_b, "b", "a")}, "mps")

    def cost(log_rates):
        rates = np.exp(log_rates)
        spacings = -np.diff(np.exp(-rates.sum() * np.r_[0, time, np.inf]))
        return -np.log(spacings).sum() - np.log(rates[1 * is_b] / rates.sum()).sum()

    best = optimize.minimize(cost, [-4, -4], method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-13}).x
    assert [fit.estimate("scale[a]"), fit.estimate("scale[b]")] == pytest.approx(np.exp(-best), rel=1e-6)
