"""A small network learns each unit's life from two measurements, though half of the units never failed."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxcens as jc

rng = np.random.default_rng(0)
x = rng.uniform(-1, 1, (5000, 2))
true_scale = np.exp(np.sin(3 * x[:, 0]) - x[:, 1] ** 2)
lives, ends = true_scale * rng.weibull(2, 5000), rng.uniform(0, 1.5, 5000)
time, failed = np.minimum(lives, ends)[:4000], (lives < ends)[:4000]
weights = {"inner": rng.normal(size=(2, 16)), "bias": rng.normal(size=16), "outer": np.zeros(16), "log_shape": 0.0}
optimizer = optax.adam(0.02)


def life(weights, x):
    log_scale = jnp.tanh(x @ weights["inner"] + weights["bias"]) @ weights["outer"]
    return jc.Weibull(jnp.exp(weights["log_shape"]), jnp.exp(log_scale))


@jax.jit
def step(weights, state):
    slopes = jax.grad(lambda weights: -jc.log_prob(life(weights, x[:4000]), time, failed).mean())(weights)
    updates, state = optimizer.update(slopes, state)
    return optax.apply_updates(weights, updates), state


state = optimizer.init(weights)
for _ in range(1000):
    weights, state = step(weights, state)
unseen = life(weights, x[4000:])
error = np.median(abs(unseen.scale / true_scale[4000:] - 1))
print(f"shape {unseen.shape:.1f}; a new unit's scale is typically off by {error:.0%}")
