"""Log-survival and log-density, with three derivatives, far into both tails, against mpmath."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from oracles import LOG_SURVIVAL, MEMBERS, values_of

from jaxcens.numerics.special import log_gamma_tail

# The least and greatest cumulative hazard, where a time any closer to an end of the support would be that end.
REACH = {"weibull3": (1e-15, 300), "kumaraswamy": (1e-30, 9), "pareto": (1e-5, 300), "exponential2": (1e-5, 300)}


@pytest.mark.parametrize("family", [pytest.param(f, marks=[pytest.mark.exhaustive] * ("gamma" in f)) for f in MEMBERS])
def test_tails(family, x64):
    """From a survival of 1 - 1e-30 to one of 1e-130, along a direction that moves every parameter."""
    dist = MEMBERS[family][0]
    values = values_of(dist)
    direction = values * np.array([0.7, -0.4, 0.5])[: len(values)]
    least, most = REACH.get(family, (1e-30, 300))
    times = np.asarray(dist.time_at_hazard(jnp.array([least, 1e-4, 0.69, min(20, most), most])).value)

    def both(h):
        moved = jax.tree.unflatten(jax.tree.structure(dist), list(values + h * direction))
        return jnp.stack([moved.log_survival(times), moved.log_density(times)])

    def orders(function, count):
        return (
            function
            if not count
            else orders(lambda h: jax.tree.map(lambda *x: jnp.stack(x), *jax.jvp(function, (h,), (1.0,))), count - 1)
        )

    found = np.asarray(jax.jit(orders(both, 3))(0.0))

    def log_survival(t, h):
        return LOG_SURVIVAL[family](t, *(mp.mpf(x) + h * mp.mpf(dx) for x, dx in zip(values, direction, strict=True)))

    def log_density(t, h):
        step = abs(t) * mp.mpf(10) ** -40
        return log_survival(t, h) + mp.log((log_survival(t - step, h) - log_survival(t + step, h)) / (2 * step))

    with mp.workdps(130):
        for i, t in enumerate(map(mp.mpf, times)):
            for which, exact in enumerate((log_survival, log_density)):
                for order, index in enumerate([(0, 0, 0), (0, 0, 1), (0, 1, 1), (1, 1, 1)]):
                    expected = float(
                        mp.diff(lambda h, exact=exact, t=t: exact(t, h), 0, order, h=mp.mpf(10) ** -18, addprec=0)
                    )
                    assert found[(*index, which, i)] == pytest.approx(
                        expected, rel=1e-6 if order else 1e-10, abs=1e-9 * which
                    )


def test_the_gamma_tail_from_tiny_to_huge_shapes(x64):
    shapes = np.repeat([0.01, 0.3, 1.0, 7.5, 300.0, 1e5], 6)
    x = np.abs(shapes + 1 + np.sqrt(shapes) * np.tile([-0.999, -0.3, -1e-9, 1e-9, 2, 40], 6)) * np.tile(
        [0.01, 1, 1, 1, 1, 1], 6
    )
    found, lower = log_gamma_tail(jnp.asarray(shapes), jnp.log(x))
    with mp.workdps(40):
        exact = [
            mp.log(mp.gammainc(a, *((0, at) if low else (at, mp.inf)), regularized=True))
            for a, at, low in zip(shapes, x, lower, strict=True)
        ]
    np.testing.assert_allclose(found, np.array(exact, float), rtol=1e-9, atol=1e-12)
