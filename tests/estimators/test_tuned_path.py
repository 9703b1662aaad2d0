import jax
import numpy as np
import pytest
from oracles import MEMBERS, SCHEMES
from pandas.testing import assert_frame_equal

import jaxcens as jc
from jaxcens.data.observations import observations_of
from jaxcens.data.observed import Observed
from jaxcens.data.sample import without_scheme
from jaxcens.estimators import weibull_regression
from jaxcens.estimators.base import Estimate
from jaxcens.estimators.maximum_likelihood import MaximumLikelihood
from jaxcens.fitting.batches import Batch
from jaxcens.fitting.procedure import Procedure
from jaxcens.models.building import model_of_sample
from jaxcens.models.model import Model
from jaxcens.numerics import newton
from jaxcens.numerics.streams import host_stream
from jaxcens.numerics.vector import tuning
from jaxcens.runtime import compiling
from jaxcens.runtime.compiling import Effort, Kernel
from jaxcens.schemes.base import LOG_TIME
from jaxcens.simulation.drawing import _draw_samples

RIGHT_CENSORED = [s for s in SCHEMES if not getattr(s, "skip", 0) and not s.hides_failures]


def estimate(tuned, data):
    return MaximumLikelihood(tuned=tuned).estimate(Model.of(jc.Weibull, None), data)


def one_layout(sample):
    """Groups become samples and rows are padded, so that all schemes share a compilation."""

    def padded(x):
        x = np.reshape(x, (-1, x.shape[-1]))[:256]
        return np.pad(x, [(0, 0), (0, 20 - x.shape[1])])

    exact, right = jax.tree.map(padded, (sample.exact, sample.right))
    return without_scheme(exact, right, jax.tree.map(lambda _: exact.time[:, :0], sample.between))


@pytest.mark.parametrize("scheme", [*RIGHT_CENSORED, jc.Type1(20, t=0.3), jc.Type2(20, r=2)], ids=str)
@pytest.mark.xdist_group("tuned")
@pytest.mark.slow
def test_it_equals_the_general_path(scheme, x64):
    for shape in (0.1, 1.7, 100.0):
        data = observations_of(one_layout(jc.simulate(3, jc.Weibull(shape, 1.0), scheme, 256)), float)
        tuned, general = (
            Kernel(estimate, choice, Effort.TUNED if choice else Effort.QUICK)(data) for choice in (True, False)
        )
        np.testing.assert_array_equal(tuned.status, general.status)
        found = tuned.status == jc.Status.CONVERGED
        np.testing.assert_allclose(*(np.array(e.params)[:, found] for e in (tuned, general)), rtol=1e-9, atol=1e-9)
        np.testing.assert_allclose(tuned.loglik[found], general.loglik[found], rtol=1e-9, atol=1e-9)
        a, b = (np.array(e.covariance.within)[:, :, found] for e in (tuned, general))
        spread = np.sqrt(np.einsum("iil->il", b))
        np.testing.assert_allclose(a / spread / spread[:, None], b / spread / spread[:, None], atol=1e-8)


@pytest.mark.parametrize("scheme", RIGHT_CENSORED, ids=str)
def test_every_right_censored_scheme_takes_it(scheme, monkeypatch, x64):
    from jaxcens.data.observations import observations_of_log_sample

    def study_block(stream):
        sample = scheme.draw_tests(stream, np.arange(64), jc.Weibull(1.0, 1.0), LOG_TIME)
        return estimate(True, observations_of_log_sample(sample))

    monkeypatch.setattr(newton, "maximise", lambda *_: pytest.fail("the general path ran"))
    assert jax.eval_shape(study_block, np.zeros(2, np.uint32)).status.shape[-1] == 64


# Each of these has formulas of its own that only a tuned kernel uses.
@pytest.mark.parametrize(
    "family",
    [
        "weibull",
        *(
            pytest.param(f, marks=pytest.mark.exhaustive)
            for f in ("lognormal", "gamma", "generalized-exponential", "chen", "pareto")
        ),
    ],
)
@pytest.mark.slow
def test_a_study_is_the_same_whether_tuned_or_quickly_compiled(family, monkeypatch):
    tables = []
    for least in (0, np.inf):
        monkeypatch.setitem(compiling._REPAYING_WORK, "once", (least, least))
        replicates = 2000 if family == "weibull" else 256
        found = jc.study(truth=MEMBERS[family][0], schemes="hybrid1(40,30,1.4)", replicates=replicates)
        tables.append(found.to_pandas())
    assert_frame_equal(*tables, rtol=1e-10 if family == "weibull" else 1e-7, atol=1e-14)


@pytest.mark.slow
def test_a_large_batch_equals_its_small_parts(x64):
    """It spans several calls of several blocks each, and ends inside one."""
    dist, scheme = jc.Weibull(2.0, 1.0), jc.Type1(40, t=0.2)
    samples = jc.simulate(1, dist, scheme, 30_001)
    jax.tree.map(np.testing.assert_allclose, samples[:100], jc.simulate(1, dist, scheme, 100))
    whole = jc.fit(jc.Weibull, samples)
    for part in (slice(0, 100), slice(12_750, 12_850), slice(29_901, None)):
        own = jc.fit(jc.Weibull, samples[part])
        np.testing.assert_array_equal(whole.status[part], own.status)
        np.testing.assert_allclose(np.array(whole.interval("shape"))[:, part], own.interval("shape"), rtol=1e-9)
    totals = jc.study(seed=1, truth=dist, schemes=scheme, replicates=30_001).cells[0]
    assert samples.failures.mean() == pytest.approx(totals["mean_failures"], rel=1e-12)


def test_only_the_lost_samples_are_fitted_again(x64):
    def losing(_, procedure, sample, experiment):
        lost = (experiment.replicates % 9000 == 8999) & (not procedure.estimator.retry)
        marks = experiment.replicates + 0.5 * procedure.estimator.retry
        return Estimate((), (), marks, np.int32(jc.Status.NOT_CONVERGED) * lost)

    samples = jax.tree.map(np.asarray, jc.simulate(1, jc.Weibull(2.0, 1.0), jc.Type1(40, t=0.2), 30_001))
    procedure = Procedure.of(Model.of(jc.Weibull))
    found, index = Batch(Observed(samples), procedure, 0).run(losing, None, procedure), np.arange(30_001)
    assert not found.status.any()
    again = np.isin(index, [8999, 17_999, 26_999])
    np.testing.assert_array_equal(found.loglik, index + 0.5 * again)


def test_a_tuned_kernel_compiles_for_a_single_lane():
    """As it must for millions of units. XLA has its own way with so small a loop."""
    args = host_stream(0), jc.Weibull(2.0, 1.0), jc.Type2(20, r=12), 0
    tuned, plain = (Kernel(_draw_samples, 1, effort)(*args) for effort in (Effort.TUNED, Effort.QUICK))
    np.testing.assert_allclose(tuned.exact.time, plain.exact.time, rtol=1e-12)


def estimate_of_levels(tuned, model, sample):
    return MaximumLikelihood(tuned=tuned).estimate(model, model.observations(sample))


@pytest.mark.slow
def test_a_tuned_regression_equals_the_general_path(x64):
    """The shortest tests often have failures at one level only, and so no estimate."""
    levels = [{"volts": 10, "n": 12}, {"volts": 20, "n": 8}, {"volts": 40, "n": 4}]
    lost = 0
    for shape, time in ((0.3, 50.0), (2.0, 12.0), (2.0, 1e4), (15.0, 60.0)):
        truth = jc.Regression(
            "weibull", "life ~ log(volts)", {"scale.intercept": 7, "scale.log(volts)": -1}, shape=shape
        )
        samples = jax.tree.map(np.asarray, jc.simulate(3, truth, jc.Levels(f"type1(t={time})", levels), 256))
        model, samples = model_of_sample(jc.Weibull, samples, formulas="life ~ log(volts)")
        samples = Batch(Observed(samples), Procedure.of(model), 0).samples
        with tuning(True):
            assert weibull_regression.serves(model, model.observations(samples))
        tuned, general = (
            Kernel(estimate_of_levels, choice, Effort.TUNED if choice else Effort.QUICK)(model, samples)
            for choice in (True, False)
        )
        np.testing.assert_array_equal(tuned.status, general.status)
        found, lost = tuned.status[0] == 0, lost + np.count_nonzero(tuned.status)
        np.testing.assert_allclose(*(np.vstack(e.params)[:, found] for e in (tuned, general)), rtol=1e-8, atol=1e-8)
        np.testing.assert_allclose(tuned.loglik[:, found], general.loglik[:, found], rtol=1e-9, atol=1e-9)
        a, b = (np.concatenate(e.covariance.common, 1)[..., found] for e in (tuned, general))
        a, b = (np.einsum("kil,kjl->ijl", x, x) for x in (a, b))
        spread = np.sqrt(np.einsum("iil->il", b))
        np.testing.assert_allclose(a / spread / spread[:, None], b / spread / spread[:, None], atol=1e-7)
    assert lost > 20
