"""`Censored` against NumPyro's own Weibull, under NumPyro's handlers and control flow."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpyro import distributions, handlers
from numpyro.contrib.control_flow import cond, scan
from numpyro.infer import Predictive, log_likelihood
from numpyro.infer.util import initialize_model, log_density
from scipy import integrate, stats

import jaxcens as jc

pytestmark = pytest.mark.xdist_group("handlers")
TIMES, SCALES = np.arange(1.0, 17, dtype="float32").reshape(4, 4), np.array([3.0, 6, 10, 20], "float32")
KEPT = np.array([True, False, True, True])


def ours(scale):
    return jc.Censored(jc.Weibull(2.0, scale))


def theirs(scale):
    return distributions.Weibull(scale, 2.0)


def in_a_plate(life, scale=5.0, obs=TIMES[0], **options):
    with numpyro.plate("unit", 4):
        return numpyro.sample("life", life(scale), obs=obs, **options)


def scanned(step):
    return scan(lambda _, row: (0.0, step(*row)), 0.0, (jnp.asarray(SCALES), jnp.asarray(TIMES)))


def subsampled(life):
    with numpyro.plate("unit", 4, subsample_size=2) as rows:
        numpyro.sample("life", life(jnp.asarray(SCALES)[rows]), obs=jnp.asarray(TIMES[0])[rows])


def in_two_plates(life):
    with numpyro.plate("lot", 4, dim=-2):
        in_a_plate(life, SCALES[:, None], TIMES)


def branched(life):
    cond(jnp.asarray(False), lambda x: in_a_plate(life, x), lambda x: in_a_plate(life, 2 * x), jnp.asarray(3.0))


def latent(life):
    return lambda: in_a_plate(life, obs=None)


MODELS = {
    "plate": in_a_plate,
    "two plates": in_two_plates,
    "subsample": subsampled,
    "mask": lambda life: handlers.mask(in_a_plate, KEPT)(life),
    "obs_mask": lambda life: handlers.substitute(in_a_plate, {"life_unobserved": TIMES[1]})(life, obs_mask=KEPT),
    "scale": lambda life: handlers.scale(in_a_plate, 2.5)(life),
    "condition": lambda life: handlers.condition(latent(life), {"life": TIMES[1]})(),
    "substitute": lambda life: handlers.substitute(latent(life), {"life": TIMES[1]})(),
    "scope": lambda life: handlers.scope(in_a_plate, "a")(life),
    "to_event": lambda life: numpyro.sample("life", life(SCALES).to_event(1), obs=TIMES),
    "expand_by": lambda life: numpyro.sample("life", life(SCALES).expand_by((4,)), obs=TIMES),
    "cond": branched,
    "scan": lambda life: scanned(lambda scale, times: numpyro.sample("life", life(scale), obs=times[0])),
    "scan over a plate": lambda life: scanned(lambda scale, times: in_a_plate(life, scale, times)),
    "scan over a plate of scales": lambda life: scanned(lambda scale, times: in_a_plate(life, scale + SCALES, times)),
    "scan over a masked plate": lambda life: scanned(
        lambda scale, times: in_a_plate(lambda x: life(x).mask(times > 2), scale, times)
    ),
    "scan over an event": lambda life: scanned(
        lambda scale, times: numpyro.sample("life", life(scale).expand((4,)).to_event(1), obs=times)
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_log_density_is_numpyros(name):
    found, wanted = (float(log_density(handlers.seed(MODELS[name], 0), (life,), {}, {})[0]) for life in (ours, theirs))
    assert found == pytest.approx(wanted, rel=1e-5)


def test_statuses_keep_their_units_in_a_scan():
    def step(scale, times):
        in_a_plate(lambda x: jc.Censored(jc.Weibull(2.0, x), KEPT, entry=times[0] / 2), scale, times)

    life = stats.weibull_min(2, scale=SCALES[:, None])
    wanted = np.where(KEPT, life.logpdf(TIMES), life.logsf(TIMES)) - life.logsf(TIMES[:, :1] / 2)
    assert log_likelihood(lambda: scanned(step), {}, batch_ndims=0)["life"] == pytest.approx(wanted, rel=1e-4)


def test_draws_in_a_scan_have_each_steps_scale():
    model = lambda: scanned(lambda scale, _: in_a_plate(ours, scale, None))
    drawn = Predictive(model, num_samples=1000)(jax.random.key(0))["life"]
    assert drawn.shape == (1000, 4, 4)
    assert (drawn**2).mean((0, 2)) == pytest.approx(SCALES**2, rel=4 / 4000**0.5)


@pytest.mark.parametrize(
    ("life", "lower", "upper"),
    [
        (lambda: jc.Censored(jc.Weibull(2.0, 100.0), entry=50.0), 50, np.inf),
        (lambda: jc.Censored(jc.Weibull(2.0, 1.0), right_truncation=np.array([0.01, np.inf])), 0, [0.01, np.inf]),
        (lambda: jc.Censored(jc.Weibull3(2.0, 1.0, 30.0)), 30, np.inf),
        (lambda: jc.Censored(jc.Normal(-9.0, 1.0), right_truncation=np.array([-8, np.inf])), -np.inf, [-8, np.inf]),
    ],
)
def test_a_latent_life_has_a_density_over_all_of_its_support(life, lower, upper):
    dist = life()
    assert np.all((dist.support.lower_bound == np.float32(lower)) & (dist.support.upper_bound == np.float32(upper)))
    initialize_model(jax.random.key(0), lambda: numpyro.sample("life", dist))
    onto, x = distributions.biject_to(dist.support), np.linspace(-14, 12, 2601, dtype="float32")[:, None]
    density = np.exp(dist.log_prob(y := onto(x)) + onto.log_abs_det_jacobian(x, y))
    assert integrate.trapezoid(density, x, axis=0) == pytest.approx(1, abs=2e-3)
    assert onto.inv(y)[1400] == pytest.approx(0, abs=1e-3)


def test_a_new_lots_log_prob_is_the_mean_over_lots(x64):
    values = {"scale.intercept": 1.0, "scale.sd(lot)": 0.5}
    lot = lambda z: stats.weibull_min(2, scale=np.exp(1 + 0.5 * z))
    mean = lambda f: integrate.quad(lambda z: f(lot(z)) * stats.norm.pdf(z), -9, 9)[0]
    new = jc.Regression(jc.Weibull, "life ~ (1|lot)", values, shape=2.0).at()
    wanted = np.log([mean(lambda x: x.pdf(2)), mean(lambda x: x.sf(3))]) - np.log(mean(lambda x: x.sf(1)))
    assert jc.log_prob(new, np.array([2.0, 3]), np.array([1, 0]), entry=1.0) == pytest.approx(wanted, rel=1e-6)
    slope = float(jax.grad(lambda t: jc.Censored(new, 0).log_prob(t))(3.0))
    assert slope == pytest.approx(-mean(lambda x: x.pdf(3)) / mean(lambda x: x.sf(3)), rel=1e-5)


def test_information_has_a_gradient_in_the_censoring(x64):
    def information(mean):
        return jc.expected_information(jc.Exponential(1.0), jc.RandomCensoring(10, jc.Exponential(mean)))[0, 0]

    assert jax.value_and_grad(information)(3.0) == pytest.approx((10 * 3 / 4, 10 / 16), rel=1e-5)
    with pytest.raises(jc.InputError, match="no unbiased gradient"):
        jax.grad(
            lambda x: jc.expectation(
                0, lambda sample: sample.failures, jc.Exponential(1.0), jc.RandomCensoring(10, jc.Exponential(x))
            )
        )(3.0)


class Bell(distributions.Distribution):
    support = distributions.constraints.positive

    def __init__(self, centre, weights):
        self.centre, self.weights = centre, np.array(weights)
        super().__init__()

    def log_prob(self, value):
        return -self.weights.sum() * (jnp.log(value) - np.log(self.centre)) ** 2 / 2 - jnp.log(value)


def test_a_prior_keeps_its_plain_attributes():
    found, wanted = (
        jc.fit(jc.Exponential, [1, 2, 3, 6], "quadrature", prior=prior).estimate("scale")
        for prior in (Bell(2.0, [1, 3]), f"lognormal({np.log(2)},0.5)")
    )
    assert found == pytest.approx(wanted)


def test_an_own_loss_in_the_log_has_an_estimate_where_the_mean_has_none():
    times = [1.0, 2, 3, 6, 4, 2.5]
    fit = lambda loss: jc.fit(jc.Weibull, times, "quadrature", loss=loss)
    shape, log_scale = np.meshgrid(np.geomspace(0.01, 12, 900), np.sinh(np.linspace(-6, 6, 3001)) + 1, indexing="ij")
    z = shape * (np.log(times)[:, None, None] - log_scale)
    weight = np.exp((np.log(shape) + z - np.exp(np.minimum(z, 50))).sum(0)) * np.gradient(log_scale, axis=1)
    found = fit(lambda estimate, value: jnp.log(estimate / value) ** 2).estimate("scale")
    assert found == pytest.approx(np.exp((weight * log_scale).sum() / weight.sum()), rel=1e-4)
    assert fit(lambda estimate, value: jnp.abs(estimate - value) ** 0.5).status_of("scale") == "no-moment"
