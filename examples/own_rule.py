"""A stopping rule of one's own: end the test once it has been quiet for a while.

The command line knows it as "examples/own_rule.py:QuietSpell(n=30,r=10,gap=0.1)".
"""

import jax.numpy as jnp

import jaxcens as jc


class QuietSpell(jc.Rule):
    """From the r-th failure on, stop as soon as `gap` has passed without another."""

    n: int
    r: int
    gap: float

    def stop(self, times):
        later = times[self.r - 1 :]
        quiet = jnp.diff(later, append=jnp.inf) > self.gap
        return later[jnp.argmax(quiet)] + self.gap


if __name__ == "__main__":
    print(
        jc.study(
            truth=jc.Weibull(2.0, 1.0),
            schemes={"kind": QuietSpell, "n": 30, "r": 10, "gap": [0.05, 0.1]},
            replicates=2000,
        )
    )
