"""Several random effects of one variable. Normal lives without censoring have their likelihood in closed form."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxcens as jc

_RNG = np.random.default_rng(8)
_X, _LOT = np.tile(np.linspace(-1, 2, 6), 12), np.repeat(np.arange(12), 6)
_EFFECTS = _RNG.multivariate_normal([0, 0], [[0.5, 0.2], [0.2, 0.3]], 12)[_LOT]
_LOG_LIFE = 2 - _X + _EFFECTS[:, 0] + _EFFECTS[:, 1] * _X + 0.3 * _RNG.normal(size=72)
TABLE = pd.DataFrame({"time": np.exp(_LOG_LIFE), "x": _X, "lot": _LOT})
SLOPES = "life ~ x + (1 + x|lot)"
NAMES = ["mu.intercept", "mu.x", "mu.sd(lot)", "mu.sd(x|lot)", "correlation(mu,mu.x)", "sigma"]


def _loglik(values):
    a, b, first, second, correlation, sigma = values
    columns, between = np.stack([np.ones(6), _X[:6]], 1), correlation * first * second
    covariance = columns @ [[first**2, between], [between, second**2]] @ columns.T + sigma**2 * np.eye(6)
    return (
        stats.multivariate_normal(columns @ [a, b], covariance).logpdf(_LOG_LIFE.reshape(12, 6)).sum() - _LOG_LIFE.sum()
    )


@pytest.fixture(scope="module")
def fit():
    return jc.fit("lognormal", TABLE, model=SLOPES, interval="log-wald", at="x=1.5", quantities="quantile(0.1)")


def test_a_random_slope_has_the_estimates_of_the_linear_mixed_model(fit):
    found = list(map(fit.estimate, NAMES))
    bounds = [(None, None)] * 2 + [(0.01, 3)] * 2 + [(-0.99, 0.99), (0.01, 3)]
    best = optimize.minimize(lambda x: -_loglik(x), [2, -1, 0.7, 0.5, 0.5, 0.3], bounds=bounds, tol=1e-13)
    assert fit.loglik == pytest.approx(_loglik(found), abs=1e-7) == pytest.approx(-best.fun, abs=1e-6)
    np.testing.assert_allclose(found, best.x, atol=1e-3)


def test_a_new_lots_life_has_the_variance_of_both_effects(fit):
    a, b, first, second, correlation, sigma = map(fit.estimate, NAMES)
    spread = np.sqrt(first**2 + 3 * correlation * first * second + (1.5 * second) ** 2 + sigma**2)
    assert fit.estimate("quantile(0.1)") == pytest.approx(
        stats.lognorm(spread, scale=np.exp(a + 1.5 * b)).ppf(0.1), 1e-4
    )


def test_a_saved_fit_keeps_its_effects_and_serves_as_a_truth(fit, tmp_path):
    fit.save(tmp_path / "fit.json")
    loaded = jc.load(tmp_path / "fit.json")
    assert loaded.interval(NAMES[4]) == pytest.approx(fit.interval(NAMES[4]))
    assert len(loaded.to_dict()["lots"]["further"][0]["effects"]) == 12
    scheme = jc.Levels("complete(n=1)", [{"x": 0}, {"x": 2}], lots=2)
    lives = np.log(np.asarray(jc.simulate(0, loaded.distribution, scheme, 3000).exact.time)[..., 0])
    _, _, first, second, correlation, _ = map(fit.estimate, NAMES)
    products = (lives[:, 0] - lives[:, 0].mean()) * (lives[:, 1] - lives[:, 1].mean())
    assert abs(products.mean() - first**2 - 2 * correlation * first * second) < 4 * products.std() / np.sqrt(3000)


def test_effects_on_two_parameters_integrate_as_on_a_fine_grid():
    coefficients = {
        "scale.intercept": 2.0,
        "scale.sd(lot)": 0.6,
        "shape.intercept": 0.1,
        "shape.sd(lot)": 0.3,
        "correlation(shape,scale)": -0.5,
    }
    truth, rows = jc.Regression("weibull", ["life ~ (1|lot)", "shape ~ (1|lot)"], coefficients), TABLE[:18]
    effects = np.stack(np.meshgrid(*[np.linspace(-3, 3, 301)] * 2), -1).reshape(-1, 2)
    weights = stats.multivariate_normal([0, 0], [[0.36, -0.09], [-0.09, 0.09]]).pdf(effects) * 0.02**2
    law = stats.weibull_min(np.exp(0.1 + effects[:, 1]), scale=np.exp(2 + effects[:, 0]))
    times = rows.time.to_numpy()[:, None]
    each = np.where(times < 15, law.logpdf(times), law.logsf(15.0)).reshape(3, 6, -1).sum(1)
    sample = jc.Sample.from_times(np.minimum(rows.time, 15), rows.time < 15, covariates={"lot": rows.lot})
    with jax.enable_x64(True):
        assert jc.loglik(truth, sample) == pytest.approx(np.log(np.exp(each) @ weights).sum(), abs=2e-3)


def test_late_entries_with_lots_draw_a_warning():
    fit = jc.fit("lognormal", TABLE.assign(entry=TABLE.time / 9), model="life ~ x + (1|lot)", interval="none")
    assert any("which units are on record says nothing" in text for text in fit.warnings)
