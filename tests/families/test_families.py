import pickle

import jax
import numpy as np
import pytest
from oracles import MEMBERS, in_scipy

import jaxcens as jc


@pytest.mark.parametrize("family", MEMBERS)
@pytest.mark.slow
def test_functions_agree_with_scipy(family, x64):
    dist = MEMBERS[family][0]
    frozen, p = in_scipy(dist), np.array([1e-9, 0.01, 0.3, 0.9, 1 - 1e-6])
    t = frozen.ppf(p)
    np.testing.assert_allclose(dist.quantile(p), t, rtol=1e-8)
    # Near survival 1, the `logsf` of SciPy 1.14 can lose half its digits.
    log_survival = np.where(p < 0.5, np.log1p(-frozen.cdf(t)), frozen.logsf(t))
    np.testing.assert_allclose(dist.log_survival(t), log_survival, rtol=1e-7)
    np.testing.assert_allclose(dist.log_density(t), frozen.logpdf(t), rtol=1e-9)
    np.testing.assert_allclose(dist.hazard(t), frozen.pdf(t) / frozen.sf(t), rtol=1e-8)
    assert dist.mean() == pytest.approx(frozen.mean(), rel=1e-7)
    assert dist.median() == pytest.approx(frozen.median())


def test_a_distribution_is_an_immutable_pytree_of_its_parameters_in_order():
    dist = jc.Weibull(scale=80, shape=2)
    assert jax.tree.leaves(dist) == [2.0, 80.0]
    assert repr(pickle.loads(pickle.dumps(dist))) == "Weibull(shape=2.0, scale=80.0)"
    with pytest.raises(AttributeError):
        dist.shape = 3


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"shape": -1, "scale": 1}, "shape must be a finite number above 0"),
        ({"shape": "2", "scale": 1}, "shape must be"),
        ({"shape": 1}, "no value for scale"),
        ({"shape": 1, "scael": 1}, "Did you mean 'scale'"),
    ],
)
def test_bad_parameters_are_named(values, message):
    with pytest.raises(jc.InputError, match=message):
        jc.Weibull(**values)
