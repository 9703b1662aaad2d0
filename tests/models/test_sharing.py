"""Groups that share parameters, under every general estimator."""

import dataclasses

import jax
import numpy as np
import optax
import pytest
from oracles import assert_within_errors
from scipy import optimize, special, stats

import jaxcens as jc
from jaxcens.estimators.base import Experiment
from jaxcens.fitting.procedure import Procedure
from jaxcens.models.model import Model
from jaxcens.quantities.conditions import named_estimands


def lots(groups, units=12, failures=9):
    """Each lot's Type-II sample, as its times, which of them failed, and a Sample."""
    lives = np.sort(np.random.default_rng(groups).weibull(2, (groups, units))) * np.linspace(1, 3, groups)[:, None]
    times, failed = np.minimum(lives, lives[:, [failures - 1]]), np.tile(np.arange(units) < failures, (groups, 1))
    return times, failed, jc.Sample.from_times(times.ravel(), failed.ravel(), group=np.repeat(range(groups), units))


TIMES, FAILED, LOTS = lots(3)
LOGS, D = np.log(TIMES[FAILED]).sum(), 9


def profile(shape, times=TIMES, failed=FAILED):
    """The log-likelihood with each scale at its best, and those scales."""
    scales = ((times**shape).sum(1) / failed.sum(1)) ** (1 / shape)
    law = stats.weibull_min(shape, scale=scales[:, None])
    return np.where(failed, law.logpdf(times), law.logsf(times)).sum(), scales


def best_shape(*data):
    return optimize.minimize_scalar(lambda a: -profile(a, *data)[0], (1, 2, 5), tol=1e-12).x


def posterior_of_the_shape():
    """Under the flat priors each scale integrates out in closed form."""
    shapes = np.linspace(0.3, 7, 4001)
    log_totals = np.log((TIMES ** shapes[:, None, None]).sum(2))
    return shapes, log_totals, special.softmax((3 * D - 4) * np.log(shapes) + shapes * LOGS - D * log_totals.sum(1))


def test_many_groups_have_the_right_estimates_errors_and_limits():
    times, failed, sample = lots(70)
    fit, shape = jc.fit("weibull", sample, share="shape"), best_shape(times, failed)
    best, scales = profile(shape, times, failed)
    assert (fit.estimate("shape"), fit.loglik, *fit.estimate("scale")) == pytest.approx(
        (shape, best, *scales), rel=1e-7
    )
    curvature = sum(w * profile(shape + h, times, failed)[0] for w, h in ((1, -1e-3), (-2, 0), (1, 1e-3))) / 1e-6
    assert fit.se("shape") == pytest.approx((-curvature) ** -0.5, rel=1e-5)

    def held(group, scale):
        def loglik(a):
            law, others = stats.weibull_min(a, scale=scale), np.arange(70) != group
            own = np.where(failed[group], law.logpdf(times[group]), law.logsf(times[group])).sum()
            return own + profile(a, times[others], failed[others])[0]

        return -optimize.minimize_scalar(lambda a: -loglik(a), (1, 2, 5), tol=1e-12).fun

    lower, upper = fit.interval("scale")
    for group, limit in ((0, lower), (37, upper), (69, lower)):
        assert 2 * (best - held(group, limit[group])) == pytest.approx(stats.chi2.ppf(0.95, 1), rel=1e-6)


@pytest.mark.parametrize("interval", ["wald", "profile"])
def test_the_program_does_not_grow_with_the_groups(interval, x64):
    def size(groups):
        sample = lots(groups)[2]
        procedure = Procedure.of(Model.of(jc.Weibull, shared=["shape"], groups=groups), interval=interval)
        quantities = [one.quantity for one in named_estimands(["shape", "scale"], procedure.model, sample.groups)]

        def run(data):
            return procedure.summarise(data, Experiment(None, None, None), procedure.estimate(data, None), quantities)

        data = jax.tree.map(lambda x: x[..., None], procedure.model.observations(sample))
        return jax.jit(run).lower(data).as_text().count("stablehlo.")

    assert size(300) == pytest.approx(size(4), rel=0.02)


@pytest.mark.parametrize(
    "how",
    [{"method": "em"}, pytest.param({"optimizer": optax.lbfgs()}, marks=pytest.mark.exhaustive)],
    ids=["em", "optimizer"],
)
def test_the_other_maximisers_find_the_same(how):
    fit, shape = jc.fit("weibull", LOTS, share="shape", interval="wald", **how), best_shape()
    assert (fit.estimate("shape"), *fit.estimate("scale")) == pytest.approx((shape, *profile(shape)[1]), rel=1e-6)
    np.testing.assert_allclose(fit.covariance, jc.fit("weibull", LOTS, share="shape").covariance, rtol=1e-5)


@pytest.mark.parametrize("method", ["lindley", pytest.param("nuts", marks=pytest.mark.exhaustive)])
def test_the_posterior_is_the_exact_one(method):
    fit, (shapes, log_totals, weights) = jc.fit("weibull", LOTS, method, share="shape"), posterior_of_the_shape()
    exact = [weights @ shapes, *weights @ (D / np.exp(log_totals))]
    found, spread = [fit.estimate("shape"), *fit.estimate("rate")], np.array([fit.se("shape"), *fit.se("rate")])
    # Lindley's error is about as large as that of this many draws.
    assert_within_errors(found, exact, spread / np.sqrt(2000))
    assert fit.status_of("scale").tolist() == ["no-moment"] * 3
    if method == "nuts":
        assert fit.draws("scale").shape == (3, 4, 1000)
        assert fit.diagnostics["r_hat"] < 1.01
        assert not fit.warnings


@pytest.mark.exhaustive
def test_a_group_without_failures_leaves_a_flat_posterior_improper():
    sample = jc.Sample.from_times(TIMES.ravel(), (FAILED & [[1], [1], [0]]).ravel(), group=np.repeat(range(3), 12))
    with pytest.raises(jc.NoEstimateError, match="improper"):
        jc.fit("weibull", sample, "nuts(50,50,1)", share="shape")


@pytest.mark.exhaustive
def test_sharing_everything_is_pooling():
    pooled = jc.Sample.from_times(TIMES.ravel(), FAILED.ravel())
    for method in ("quadrature", "mle(bias=corrected)"):
        one, all_shared = jc.fit("weibull", pooled, method), jc.fit("weibull", LOTS, method, share=["shape", "scale"])
        assert (all_shared.estimate("shape"), *all_shared.interval("scale")) == pytest.approx(
            (one.estimate("shape"), *one.interval("scale")), rel=1e-7
        )


@pytest.mark.exhaustive
@pytest.mark.parametrize("knows_the_scheme", [True, False])
def test_the_bias_correction_removes_most_of_a_shared_shapes_bias(knows_the_scheme):
    samples = jc.simulate(0, jc.Weibull(2.0, [1.0, 1.2, 1.1]), jc.JointType2([15, 15, 15], 36), 400)
    samples = samples if knows_the_scheme else dataclasses.replace(samples, scheme=None)
    plain, corrected = (
        jc.fit("weibull", samples, m, share="shape").estimate("shape") for m in ("mle", "mle(corrected)")
    )
    assert plain.mean() > 2.1
    assert_within_errors(corrected.mean(), 2, corrected.std() / np.sqrt(400))


@pytest.mark.exhaustive
def test_a_shared_threshold_lies_on_the_first_failure_of_all():
    fit = jc.fit("exponential2", LOTS, share="threshold")
    assert fit.estimate("threshold") == pytest.approx(TIMES.min(), rel=1e-12)
    assert fit.estimate("scale") == pytest.approx((TIMES - TIMES.min()).sum(1) / D, rel=1e-9)


@pytest.mark.parametrize(
    ("how", "message"),
    [
        (
            {"method": "amle"},
            "each group alone.*These methods can: mle, em, mps, divergence, lindley, tierney-kadane, quad",
        ),
        ({"method": "nuts", "share": "scale", "prior": {"rate": "gamma(1,1)"}}, "no one rate"),
    ],
)
def test_what_cannot_share_says_why(how, message):
    with pytest.raises(jc.InputError, match=message):
        jc.fit("weibull", LOTS, **{"share": "shape", **how})


def test_a_users_family_declares_its_limits_as_a_built_in_one_does():
    class Pareto2(jc.Family):
        power = jc.positive()
        scale = jc.positive()
        limiting_families = (jc.Exponential,)

        def cumulative_hazard(self, t):
            return self.power * jax.numpy.log1p(t / self.scale)

    class Fussy(Pareto2):
        degenerate_below = {"power": 5.0}  # noqa: RUF012

    with pytest.raises(jc.NoEstimateError, match="Fit the exponential"):
        jc.fit(Pareto2, jc.datasets.bearings())
    with pytest.raises(jc.NoEstimateError, match="degenerate"):
        jc.fit(Fussy, stats.lomax.ppf(np.arange(1, 30) / 30, 1))
