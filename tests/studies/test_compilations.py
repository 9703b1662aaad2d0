"""What a study compiles, counted; and that sharing a kernel changes no figure."""

import jax
import numpy as np
import pytest
from pandas.testing import assert_frame_equal

import jaxcens as jc
from jaxcens.bayes import quadrature
from jaxcens.estimators.maximum_likelihood import MaximumLikelihood
from jaxcens.runtime import compiling
from jaxcens.studies import kernel, tasks
from jaxcens.studies.design import design_of

FIGURES = ["used", "mean", "mse", "coverage", "width"]


class Own(jc.Family):
    scale = jc.positive()

    def cumulative_hazard(self, t):
        return (t / self.scale) ** 1.5


@pytest.fixture
def kernels(monkeypatch):
    """The study kernels that are made, whether compiled or found on disk."""
    monkeypatch.setattr(compiling.KERNELS, "_slots", {})
    return lambda: [key[0] for key in compiling.KERNELS._slots if key[0].function is kernel.sum_blocks]


def figures(**fields):
    return jc.study(**{"replicates": 200, **fields}).to_pandas()[FIGURES]


@pytest.mark.parametrize(
    ("truth", "schemes", "method"),
    [
        ([Own(1.0), Own(2.0)], ["type2(12,8)", "type1(20,1.5)", "unified-hybrid(30,5,9,0.5,1.2)"], "mle"),
        ("rayleigh(1)", ["progressive-hybrid1(9,[3,0,0,0,0,0],1.5)", "progressive-hybrid1(12,[1,1,1,5],1)"], "mps"),
        ("weibull(2,1)", ["multiply-type2(9,[2,3,6,7])", "multiply-type2(14,[1,3,5,8,9,12])"], "amle"),
        ("exponential(1)", ["joint-type2([9,8],12)", "joint-type2([12,15],20)"], "amle"),
        ("exponential(1)", ["type2(9,4)", "hybrid1(12,6,1)"], {"interval": "exact(resamples=99)"}),
    ],
    ids=["stopping", "progressive", "ranks", "joint", "exact"],
)
@pytest.mark.slow
def test_a_sweep_compiles_once_and_each_cell_is_as_it_is_alone(truth, schemes, method, kernels):
    swept = figures(truth=truth, schemes=schemes, estimators=method)
    assert len(kernels()) == 1
    alone = figures(truth=truth[0] if isinstance(truth, list) else truth, schemes=schemes[0], estimators=method)
    assert_frame_equal(swept[: len(alone)], alone, rtol=1e-9)


def test_prior_values_are_data_and_losses_share_a_posterior(kernels, monkeypatch):
    grids, grid = [], quadrature.grid_of
    monkeypatch.setenv("JAXCENS_CACHE", "off")
    monkeypatch.setattr(quadrature, "grid_of", lambda *args: grids.append(1) or grid(*args))
    priors, losses = [(2, 1), (5, 3)], ["squared", "linex(0.5)", "entropy(1)"]
    estimators = [
        {"method": "quadrature", "prior": {"rate": f"gamma({a},{b})"}, "loss": loss}
        for loss in losses
        for a, b in priors
    ]
    found = figures(truth="exponential(1)", schemes="type2(12,8)", estimators=estimators, quantities="rate")
    assert (len(kernels()), len(grids)) == (1, 1)
    with jax.enable_x64(True):
        samples = jc.simulate(0, "exponential(1)", "type2(12,8)", 200)
        total = np.asarray(sum((rows.time * rows.count).sum(1) for rows in (samples.exact, samples.right)))
    exact = [lambda a, b: a / b, lambda a, b: 2 * a * np.log1p(0.5 / b), lambda a, b: (a - 1) / b]
    np.testing.assert_allclose(found["mean"], [f(a + 8, b + total).mean() for f in exact for a, b in priors], rtol=1e-5)


def test_the_numbers_of_a_numpyro_prior_are_data(kernels):
    fields = {"truth": "exponential(1)", "schemes": "type2(12,8)"}
    estimators = [{"method": "lindley", "prior": {"scale": f"lognormal({mu},1)"}} for mu in (0, 1.5)]
    swept = figures(**fields, estimators=estimators)
    assert len(kernels()) == 1
    with jax.enable_x64(True):
        fit = jc.fit("exponential", jc.simulate(0, *fields.values(), 200), **estimators[1])
    assert swept["mean"][1] == pytest.approx(np.nanmean(fit.estimate("scale")), rel=1e-9)
    assert swept["mean"][1] > 1.1 * swept["mean"][0]


def test_spacings_that_start_from_the_mle_end_where_they_do_alone():
    fields = {"truth": "loglogistic(2,1)", "schemes": "hybrid1(30,11,0.8)"}
    both, alone = (figures(**fields, estimators=methods) for methods in (["mps", "mle"], "mps"))
    assert_frame_equal(both[:2], alone, rtol=1e-9)


def test_estimators_share_the_draw_and_the_mle(monkeypatch, x64):
    calls, draw, estimate = [], kernel.draw_observations, MaximumLikelihood.estimate
    monkeypatch.setattr(kernel, "draw_observations", lambda *args: calls.append("draw") or draw(*args))
    monkeypatch.setattr(MaximumLikelihood, "estimate", lambda *args: calls.append("mle") or estimate(*args))
    estimators = [{"interval": "wald"}, {"interval": "log-wald"}, "lindley", {"fix": {"shape": 2}}]
    (task,) = tasks.whole_cells(design_of({"truth": "weibull(2,1)", "schemes": "type2(9,6)", "estimators": estimators}))
    (part,) = task.parts
    jax.eval_shape(lambda call: kernel.sum_blocks(part.layout, call), part.call)
    assert calls == ["draw", "mle", "mle"]


def test_only_the_lost_replicates_are_fitted_again(kernels, monkeypatch):
    fields = {"truth": "exponential(1)", "schemes": "type2(7,5)", "estimators": ["amle", "mle"], "replicates": 900}
    expected, estimate, again = figures(**fields), MaximumLikelihood.estimate, []

    def losing(self, model, data, experiment):
        found = estimate(MaximumLikelihood(), model, data)
        if self.retry:
            jax.debug.callback(lambda chosen: again.extend(chosen.tolist()), experiment.replicates)
            return found
        lost = experiment.replicates % 20 == 3
        return found._replace(status=jax.numpy.where(lost, jc.Status.NOT_CONVERGED, found.status))

    monkeypatch.setenv("JAXCENS_CACHE", "off")
    monkeypatch.setattr(MaximumLikelihood, "estimate", losing)
    compiling.KERNELS._slots.clear()
    assert_frame_equal(figures(**fields), expected, rtol=1e-12)
    assert set(again) == set(range(3, 900, 20))
    assert [len(one.static.slots) for one in kernels()] == [2, 1]


@pytest.mark.parametrize("scheme", ["type1(14,0.5)", "progressive-type2(12,[2,0,0,1,0,3])"])
def test_simulated_spacings_are_those_of_the_same_samples(scheme):
    with jax.enable_x64(True):
        fit = jc.fit("weibull", jc.simulate(0, "weibull(2,1)", scheme, 200), "mps")
    found = figures(truth="weibull(2,1)", schemes=scheme, estimators="mps", quantities="shape")
    assert found["used"][0] == (fit.status == "converged").sum()
    assert found["mean"][0] == pytest.approx(np.nanmean(fit.estimate("shape")), rel=1e-9)
