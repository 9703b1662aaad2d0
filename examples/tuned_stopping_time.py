"""When should a hybrid test give up waiting for its fifteenth failure? The time is tuned by gradient."""

import jax
import jax.numpy as jnp
import optax

import jaxcens as jc

truth, optimizer = jc.Weibull(shape=2.0, scale=100.0), optax.adam(optax.linear_schedule(0.1, 0.005, 100))


def cost(sample):
    """An hour on the rig costs 1, and the price of an imprecise answer falls with each failure seen."""
    return sample.stop + 600 / (1 + sample.failures)


def mean_cost(log_hours, key):
    return jc.expectation(key, cost, truth, jc.Hybrid1(n=20, r=15, t=jnp.exp(log_hours)), replicates=4000)


@jax.jit
def step(log_hours, state, key):
    updates, state = optimizer.update(jax.grad(mean_cost)(log_hours, key), state)
    return optax.apply_updates(log_hours, updates), state


log_hours = jnp.log(30.0)
state = optimizer.init(log_hours)
for key in jax.random.split(jax.random.key(0), 100):
    log_hours, state = step(log_hours, state, key)
print(f"stop by {jnp.exp(log_hours):.0f} hours, at a mean cost of {mean_cost(log_hours, 1):.0f}")
