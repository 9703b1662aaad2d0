import jax
import numpy as np
import pytest
from oracles import SCHEMES

import jaxcens as jc
from jaxcens.compiling import Kernel
from jaxcens.estimators import newton
from jaxcens.estimators.maximum_likelihood import MaximumLikelihood
from jaxcens.model import Model
from jaxcens.observations import observations_of
from jaxcens.schemes.base import LOG_CLOCK

RIGHT_CENSORED = [s for s in SCHEMES if not getattr(s, "skip", 0) and not s._hides_failures]


def estimate(tuned, data):
    return MaximumLikelihood(tuned=tuned).estimate(Model.of(jc.Weibull, None), data)


def one_layout(sample):
    """Groups become samples and rows are padded, so that all schemes share a compilation."""

    def padded(x):
        x = np.reshape(x, (-1, x.shape[-1]))[:256]
        return np.pad(x, [(0, 0), (0, 20 - x.shape[1])])

    exact, right = jax.tree.map(padded, (sample.exact, sample.right))
    return jc.Sample._without_scheme(exact, right, jax.tree.map(lambda _: exact.time[:, :0], sample.between))


@pytest.mark.parametrize("scheme", [*RIGHT_CENSORED, jc.Type1(20, t=0.3), jc.Type2(20, r=2)], ids=str)
@pytest.mark.xdist_group("tuned")
def test_it_equals_the_general_path(scheme, x64):
    for shape in (0.1, 1.7, 100.0):
        data = observations_of(one_layout(jc.simulate(3, jc.Weibull(shape, 1.0), scheme, 256)), float)
        tuned, general = (Kernel(estimate, choice, brief=not choice)(data) for choice in (True, False))
        np.testing.assert_array_equal(tuned.status, general.status)
        found = tuned.status == jc.Status.CONVERGED
        np.testing.assert_allclose(*(np.array(e.point)[:, found] for e in (tuned, general)), rtol=1e-9, atol=1e-9)
        np.testing.assert_allclose(tuned.loglik[found], general.loglik[found], rtol=1e-9, atol=1e-9)
        a, b = (np.array(e.covariance)[:, :, found] for e in (tuned, general))
        spread = np.sqrt(np.einsum("iil->il", b))
        np.testing.assert_allclose(a / spread / spread[:, None], b / spread / spread[:, None], atol=1e-8)


@pytest.mark.parametrize("scheme", RIGHT_CENSORED, ids=str)
def test_every_right_censored_scheme_takes_it(scheme, monkeypatch, x64):
    from jaxcens.observations import observations_of_log_sample

    def study_block(stream):
        sample = scheme._draw(stream, np.arange(64), jc.Weibull(1.0, 1.0), LOG_CLOCK)
        return estimate(True, observations_of_log_sample(sample))

    monkeypatch.setattr(newton, "maximise", lambda *_: pytest.fail("the general path ran"))
    assert jax.eval_shape(study_block, np.zeros(2, np.uint32)).status.shape[-1] == 64
