"""One pass over a program against JAX's own gradient and Hessian."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln
from scipy import special

from jaxcens.numerics import taylor
from jaxcens.numerics.logs import log, log1mexp, log1p
from jaxcens.numerics.normal import log_normal_tail
from jaxcens.numerics.replay import replayed
from jaxcens.numerics.roots import rising_root
from jaxcens.numerics.vector import computed_once, row_sum, tuning

ROWS = np.linspace(0.3, 2, 14)[:, None]
FUNCTIONS = {
    "products": lambda a, b, c: row_sum(a * a * b / (c + ROWS) - a + a - (-c) * ROWS**2),
    "one-entry-unused": lambda a, b, c: a + 2 * c,
    "special": lambda a, b, c: row_sum(
        computed_once(log1mexp(a * ROWS) * log(b) + log1p(c) * log_normal_tail(a - ROWS))
    ),
    "branches": lambda a, b, c: row_sum(jnp.where(a > ROWS, jnp.maximum(a * b, c), jnp.abs(jnp.exp(c) - 2) ** 3)),
    "powers": lambda a, b, c: row_sum(
        replayed(lambda a, b: (ROWS / a) ** b, a, b).value + gammaln(c) * jnp.sqrt(a * b)
    ),
    "rearranged": lambda a, b, c: jnp.concatenate([a * ROWS, (b * c)[None]])[::-1][:3].cumsum(0).sum(0) ** 2,
    "a-loop": lambda a, b, c: rising_root(lambda given, x: x**3 + given[0] * x - given[1], 9.0, (a, b), 0 * a) * c,
    "held-still": lambda a, b, c: jax.lax.stop_gradient(a * b) * c * a,
}


@pytest.mark.parametrize("is_tuned", [False, True])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_it_equals_nested_autodiff(name, is_tuned, x64):
    params, function = np.random.default_rng(0).uniform(0.5, 2, (3, 32)), FUNCTIONS[name]
    with tuning(is_tuned):
        found = jax.jit(lambda at: taylor.expand(lambda x: function(*x), tuple(at)))(params)

    def one(x):
        return function(*x[:, None])[0]

    expected = jax.jit(jax.vmap(lambda x: (one(x), jax.jacfwd(one)(x), jax.jacfwd(jax.jacfwd(one))(x)), 1, -1))(params)
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(np.array(ours), theirs, rtol=1e-10, atol=1e-11)


def test_the_normal_tail_is_exact_throughout(x64):
    z = np.concatenate([np.linspace(-37, 45, 1641), [100, 1e4]])
    np.testing.assert_allclose(log_normal_tail(z), special.log_ndtr(-z), rtol=1e-12)
