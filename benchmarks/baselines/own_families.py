"""Families as a paper's author would write them."""

import jax.numpy as jnp
from jax.scipy.special import gammaincc

import jaxcens as jc


class Maxwell(jc.Family):
    lam = jc.positive()

    def log_survival(self, t):
        return jnp.log(gammaincc(1.5, t**2 / self.lam))


class Chen(jc.Family):
    beta = jc.positive()
    lam = jc.positive()

    def log_survival(self, t):
        return -self.lam * jnp.expm1(t**self.beta)


class AlphaPower(jc.Family):
    alpha = jc.positive()
    theta = jc.positive()

    def log_survival(self, t):
        unscaled = 1 - self.alpha ** -jnp.exp(-self.theta * t)
        return jnp.log(unscaled * self.alpha / (self.alpha - 1))


class Constant(jc.Family):
    tau = jc.positive()

    def cumulative_hazard(self, t):
        return self.tau * t


def relative_risk(dist):
    one, other = (dist.part(cause).hazard(1.0) for cause in "ab")
    return one / (one + other)
