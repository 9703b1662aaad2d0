"""A family from the literature in a few lines, and a paper-sized study of it.

Chen (2000) proposed this distribution for its bathtub-shaped hazard, which it has when the shape is below 1. The
command line knows it as examples/own_family.py:Chen.
"""

import jax.numpy as jnp

import jaxcens as jc


class Chen(jc.Family):
    level = jc.positive()
    shape = jc.positive()
    survival_formula = "exp(-level (exp(t^shape) - 1))"

    def cumulative_hazard(self, t):
        return self.level * jnp.expm1(t**self.shape)


if __name__ == "__main__":
    truth = Chen(level=0.5, shape=0.7)
    print(jc.check_family(truth), end="\n\n")
    schemes = {"kind": "unified-hybrid", "n": 50, "k": 11, "r": [20, 30, 40], "t1": [0.5, 1.0], "t2": 1.8}
    print(jc.study(truth=truth, schemes=schemes, quantities=["level", "shape", "reliability(0.5)"], replicates=10_000))
