"""A user's formula, rewritten in logs for a tuned kernel, keeps its values and derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcens as jc
from jaxcens.data.observations import Time
from jaxcens.numerics.derivatives import second_order
from jaxcens.numerics.roots import rising_root
from jaxcens.numerics.vector import tuning

HAZARDS = {
    "weibull": lambda a, b, t: (t / b) ** a,
    "by rate": lambda a, b, t: b * t**a,
    "chen": lambda a, b, t: b * jnp.expm1(t**a),
    "gompertz": lambda a, b, t: a / b * (jnp.exp(b * t) - 1),
    "burr": lambda a, b, t: b * jnp.log1p(t**a),
    "additive": lambda a, b, t: a * t + b * t**2 / 2 + jnp.sqrt(t),
    "modified": lambda a, b, t: t**a * jnp.exp(b * t),
    "exponentiated": lambda a, b, t: -jnp.log1p(-((-jnp.expm1(-b * t)) ** a)),
    "inverse": lambda a, b, t: -jnp.log(1 - jnp.exp(-((b / t) ** a))),
    "two negatives": lambda a, b, t: (-a) * (-t) ** 3 / b,
}


def family_of(hazard):
    class Own(jc.Family):
        a = jc.positive()
        b = jc.positive()

        def cumulative_hazard(self, t):
            return hazard(self.a, self.b, t)

    return Own


def derivatives(family, method, times, tuned):
    params = tuple(np.random.default_rng(i).uniform(0.6, 1.8, 32) for i in (1, 2))

    def total(at):
        return getattr(family.from_unchecked(a=at[0], b=at[1]), method)(Time.of(times)).sum(0)

    with tuning(tuned):
        return jax.jit(lambda at: second_order(total, at))(params)


@pytest.mark.parametrize("name", HAZARDS)
@pytest.mark.parametrize(
    "method", ["log_density_at", pytest.param("log_cumulative_hazard_at", marks=pytest.mark.exhaustive)]
)
def test_it_is_the_same_function(name, method, x64):
    times = np.random.default_rng(0).uniform(0.3, 2.5, (3, 32))
    tuned, plain = (derivatives(family_of(HAZARDS[name]), method, times, x) for x in (True, False))
    np.testing.assert_allclose(jax.tree.leaves(tuned), jax.tree.leaves(plain), rtol=1e-9, atol=1e-10)


@pytest.mark.parametrize(("name", "method"), [("weibull", "log_survival_at"), ("gompertz", "log_density_at")])
def test_time_0_stays_harmless(name, method, x64):
    found = derivatives(family_of(HAZARDS[name]), method, np.zeros((2, 32)), tuned=True)
    a = np.random.default_rng(1).uniform(0.6, 1.8, 32)
    np.testing.assert_allclose(found[0], 2 * np.log(a) * (name == "gompertz"), atol=1e-14)
    assert np.isfinite(jax.tree.leaves(found)).all()


def test_a_weibull_density_costs_one_exponential_and_no_log_for_each_row(x64):
    family, rows, lanes = family_of(HAZARDS["weibull"]), jnp.ones((5, 32)), jnp.ones(32)
    with tuning(True):
        density = jax.jit(lambda a, b, time: family.from_unchecked(a=a, b=b).log_density_at(time))
        steps = density.lower(lanes, lanes, Time(rows, rows)).as_text().splitlines()
    long = [step for step in steps if step.endswith("tensor<5x32xf64>")]
    assert [sum(word in step for step in long) for word in ("exponential", "log", "power")] == [1, 0, 0]


def test_a_root_that_plain_steps_miss_is_still_found(x64):
    goals = jnp.linspace(-1.5, 1.5, 32)
    with tuning(True):
        found = jax.jit(lambda start: rising_root(lambda y, x: jnp.arctan(x) - y, 700.0, goals, start))(goals * 0 + 90)
    np.testing.assert_allclose(found, np.tan(goals), rtol=1e-10)
