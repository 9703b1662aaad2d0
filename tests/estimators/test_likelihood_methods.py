"""The fixed point, EM and the approximate MLEs."""

import jax
import numpy as np
import pytest
from oracles import SCHEMES

import jaxcens as jc
from jaxcens.data.observations import observations_of
from jaxcens.estimators import em, fixed_point
from jaxcens.families.weibull_profile import Profile
from jaxcens.models.model import Model

BEARINGS = jc.UnifiedHybrid(n=23, k=14, r=16, t1=90, t2=100).observe(jc.datasets.bearings())
RAYLEIGH = jc.Hybrid1(n=25, r=22, t=1.7, skip=3).observe(jc.datasets.bearings_25())
MIXED = jc.Sample.from_intervals([0, 1, 2, 2.5, 3, 5], [1, 2, 2, 4, np.inf, np.inf], [3, 2, 1, 4, 2, 6])


def heavily_censored(running):
    return jc.Sample.from_times([3, 8, 11, 15, 19, 20], [1, 1, 1, 1, 1, 0], [1, 1, 1, 1, 1, running])


def test_the_fixed_point_converges_where_the_plain_iteration_swings(x64):
    sample = jc.Sample.from_times([1.0, 1.1, 3.0], count=[40, 40, 1])
    profile, shapes = Profile.of(observations_of(sample, float)), [np.float64(1.0)]
    for _ in range(60):
        shapes.append(fixed_point.shape_map(profile, shapes[-1]))
    assert abs(shapes[-1] - shapes[-2]) > 1
    found, mle = jc.fit("weibull", sample, "fixed-point"), jc.fit("weibull", sample)
    assert (found.estimate("shape"), found.se("scale")) == pytest.approx(
        (mle.estimate("shape"), mle.se("scale")), rel=1e-9
    )


@pytest.mark.xdist_group("em")
@pytest.mark.parametrize("sample", [BEARINGS, MIXED, heavily_censored(95), heavily_censored(5000)], ids=repr)
def test_em_reaches_the_mle_and_its_information_is_the_negative_hessian(sample, x64):
    found, mle = jc.fit("weibull", sample, "em"), jc.fit("weibull", sample)
    assert (found.estimate("shape"), found.estimate("scale")) == pytest.approx(
        (mle.estimate("shape"), mle.estimate("scale")), rel=1e-6
    )
    complete, missing = (found.diagnostics[f"{name}_information"] for name in ("complete", "missing"))
    np.testing.assert_allclose(complete - missing, jc.observed_information(found.distribution, sample), rtol=1e-6)
    np.testing.assert_allclose(found.covariance, mle.covariance, rtol=1e-5)
    assert np.linalg.eigvalsh(missing).min() > 0


def test_em_on_the_exponential_has_the_textbook_informations():
    found = jc.fit("exponential", BEARINGS, "em")
    informations = [found.diagnostics[f"{name}_information"][0, 0] for name in ("complete", "missing")]
    np.testing.assert_allclose(np.multiply(informations, found.estimate("scale") ** 2), [23, 7], rtol=1e-7)


def test_the_likelihood_never_falls_under_em(x64):
    model, data = Model.of(jc.Weibull, None), observations_of(heavily_censored(95), float)
    step, loglik = jax.jit(lambda state: em.step(model, data, state)), jax.jit(model.loglik(data))
    for start in ([2.0, 1.0], [-2.0, 3.0], [1.0, 9.0]):
        state = em.begin(model, data, np.array(True))._replace(params=tuple(np.array(start)))
        values = [loglik(state.params)]
        while not state.done and len(values) < 200:
            state = step(state)
            values.append(loglik(state.params))
        assert state.done
        assert np.diff(values).min() > -1e-12


def amle_by_hand(log_times, n, stop, by_clock):
    """Lee (2021), section 2.1, with the extreme-value coefficients written out."""
    d = len(log_times)
    q = 1 - np.append(np.arange(1, d + 1), d + by_clock / 2) / (n + 1)
    y, weight, beta = np.append(log_times, stop), np.append(np.ones(d), n - d), -np.log(q)
    alpha = np.append(np.ones(d), 0) - beta * (1 - np.log(beta))
    centre = (weight * beta) @ y / (weight @ beta)
    sigma = max(np.roots([d, (weight * alpha) @ (y - centre), -(weight * beta) @ (y - centre) ** 2]))
    return 1 / sigma, np.exp(centre - sigma * (weight @ alpha) / (weight @ beta))


@pytest.mark.parametrize(("scheme", "by_clock"), [(jc.Type1(23, t=90), True), (jc.Type2(23, r=14), False)], ids=str)
def test_amle_matches_the_hand_algebra_however_ties_are_written(scheme, by_clock):
    sample = scheme.observe(jc.datasets.bearings())
    expected = amle_by_hand(np.log(sample.exact.time), 23, np.log(sample.stop), by_clock)
    times, counts = np.unique(jc.datasets.bearings().exact.time, return_counts=True)
    for form in (sample, scheme.observe(times, count=counts)):
        found = jc.fit("weibull", form, "amle")
        assert (found.estimate("shape"), found.estimate("scale")) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize(
    ("expansion", "published"), [("ratio", 0.5494), ("density", 0.5201), ("weighted-density", 0.5235)]
)
def test_the_rayleigh_expansions_give_the_published_example(expansion, published):
    assert jc.fit("rayleigh", RAYLEIGH, f"amle({expansion})").estimate("scale") == pytest.approx(published, abs=1e-4)


@pytest.mark.parametrize(
    ("family", "method", "fix"),
    [
        ("weibull", "amle", None),
        ("weibull", "amle", {"scale": 1.0}),
        ("weibull", "amle(scale)", {"shape": 2.0}),
        ("rayleigh", "amle(ratio)", None),
        ("rayleigh", "amle(weighted-ratio)", None),
    ],
)
@pytest.mark.slow
def test_an_expansion_is_exact_for_data_that_lie_at_its_quantiles(family, method, fix):
    """Then the linearised equations at the truth are the true ones, so the AMLE is within O(1/n²) of the MLE."""
    n = 2000
    times = np.sqrt(-np.log1p(-np.arange(1, n + 1) / (n + 1)))
    sample = jc.MultiplyType2(n, range(100, 1700, 100)).observe(times)
    np.testing.assert_allclose(
        *(jc.fit(family, sample, m, fix=fix).estimate("quantile(0.1)") for m in (method, "mle")), rtol=40 / n**2
    )


@pytest.mark.parametrize("scheme", [SCHEMES[7], SCHEMES[11]], ids=str)
@pytest.mark.exhaustive
def test_each_method_in_a_study_equals_its_batch_fit(scheme):
    methods, dist = ["amle", "fixed-point", "em"], jc.Weibull(1.7, 1.2)
    rows = jc.study(
        seed=2, replicates=20, truth=dist, schemes=scheme, estimators=methods, quantities="shape"
    ).to_pandas()
    with jax.enable_x64(True):
        samples = jax.tree.map(np.asarray, jc.simulate(2, dist, scheme, 20))
    for method, same_as in zip(methods, ["amle", "mle", "mle"], strict=True):
        expected = jc.fit("weibull", samples, same_as).estimate("shape").mean(axis=0)
        np.testing.assert_allclose(rows[rows.estimator == method]["mean"], expected, rtol=1e-7)


@pytest.mark.parametrize(
    ("family", "sample", "options", "message"),
    [
        ("rayleigh", BEARINGS, {"method": "fixed-point"}, "for the Weibull.*These methods can: mle, em, amle"),
        ("weibull", RAYLEIGH, {"method": "fixed-point"}, "right-censored times only"),
        ("weibull", RAYLEIGH, {"method": "amle(ratio)"}, "for the Rayleigh"),
        ("weibull", RAYLEIGH, {"method": "amle(scale)"}, "known shape"),
        ("weibull", MIXED, {"method": "amle"}, "order of the failures"),
        ("weibull", MIXED, {"method": "amle(expansion=lgo)"}, "Did you mean 'log'"),
        ("weibull", MIXED, {"method": "em", "loss": "absolute"}, "takes no loss. These methods do: lindley"),
        ("weibull", MIXED, {"interval": "hpd"}, "mle has no hpd interval.*quadrature"),
    ],
)
def test_what_cannot_work_is_refused_with_what_can(family, sample, options, message):
    with pytest.raises(jc.InputError, match=message):
        jc.fit(family, sample, **options)
