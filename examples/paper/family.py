"""The power Lindley distribution (Ghitany, Al-Mutairi, Balakrishnan and Al-Enezi 2013)."""

import jax.numpy as jnp

import jaxcens as jc


class PowerLindley(jc.Family):
    alpha = jc.positive()
    beta = jc.positive()

    def cumulative_hazard(self, t):
        x = self.beta * t**self.alpha
        return x - jnp.log1p(x / (self.beta + 1))
