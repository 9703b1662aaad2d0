"""A posterior in ArviZ: each unit's log-likelihood against SciPy, in the order of the user's rows."""

import sys

import numpy as np
import pytest
from scipy import stats

import jaxcens as jc

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")
RNG = np.random.default_rng(0)
VOLTS, COUNT = RNG.choice([10.0, 20.0], 30), RNG.integers(1, 3, 30)
LIVES = 100 / VOLTS * RNG.weibull(2, 30)
TABLE = {"time": np.minimum(LIVES, 9), "status": (LIVES < 9) * 1, "count": COUNT}


def assert_pointwise(data, scale_of):
    draws = {name: x.values[..., None] for name, x in data.posterior.data_vars.items()}
    peer = stats.weibull_min(*scale_of(draws)[:1], scale=scale_of(draws)[1])
    expected = np.where(TABLE["status"], peer.logpdf(TABLE["time"]), peer.logsf(TABLE["time"]))
    np.testing.assert_allclose(data.log_likelihood["life"], np.repeat(expected, COUNT, -1), rtol=1e-9)


def test_groups_and_counts():
    import arviz

    data = jc.fit("weibull", TABLE | {"group": np.where(VOLTS == 10, "a", "b")}, "gibbs(draws=1000)").to_arviz()
    assert_pointwise(data, lambda x: [np.where(VOLTS == 10, x[f"{p}[a]"], x[f"{p}[b]"]) for p in ("shape", "scale")])
    assert np.size(arviz.loo(data, pointwise=True).pareto_k) == COUNT.sum()


@pytest.mark.slow
def test_a_formula_with_a_fixed_shape():
    import arviz

    fit = jc.fit("weibull", TABLE | {"v": VOLTS}, "nuts(500,200,2)", model="life ~ log(v)", fix={"shape": 2})
    data = fit.to_arviz()
    assert_pointwise(data, lambda x: (2, np.exp(x["scale.intercept"]) * VOLTS ** x["scale.log(v)"]))
    assert list(arviz.summary(data).index) == ["scale.intercept", "scale.log(v)"]
    assert data.sample_stats["diverging"].shape == (2, 500)


def test_it_needs_draws_and_arviz(monkeypatch):
    with pytest.raises(jc.InputError, match="gibbs or nuts"):
        jc.fit("exponential", [1, 2, 3, 6], interval="wald").to_arviz()
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(ImportError, match="pip install arviz"):
        jc.fit("exponential", [1, 2, 3, 6], "gibbs(draws=500)").to_arviz()
