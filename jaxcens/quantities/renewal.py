"""The expected number of a system's repairs by an age, and their rate at that age.

Under minimal repair they are the cumulative hazard and the hazard. Under perfect and Kijima's first repair, the age at
the last repair is all that matters, so the expected number M solves M(t) = F(t | 0) + ∫ F(t | s) dM(s), where F(t | s)
is the chance of another repair by t after one at s (Kijima and Sumita 1986). That is solved on two grids, with each
cell's repairs at its middle (Xie 1989), and extrapolated.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcens.data.observations import Time
from jaxcens.families.virtual_age import Kijima2, hazard_by
from jaxcens.models.lots import Marginal
from jaxcens.numerics.vector import column

_CELLS = 256
# The two grids may differ by this much in the log. The extrapolated value is then several times as near.
_AGREEMENT = 1e-2
# Gaps that vary by less than a cell are all rounded to one length, and both grids can then agree on a wrong value.
_MOST_IN_A_CELL = 0.3


def _on_a_grid(dist: Any, age: Array, cells: int) -> Array:
    """The logs of the number and of the rate, on a first axis."""
    width = age / cells + sum(map(jnp.zeros_like, jax.tree.leaves(dist)))
    index = column(jnp.arange(cells), width[None])
    middles = (index + 0.5) * width
    virtual = dist.kept_share * middles
    begun = hazard_by(dist, virtual)

    def step(repairs: Array, j: Array) -> tuple[Array, None]:
        end = (j + 1) * width
        surviving = jnp.exp(begun - hazard_by(dist, virtual + jnp.maximum(end - middles, width / 2)))
        # Exactly one of the repairs so far, or else the start, is the last before `end`.
        own = (-jnp.expm1(-hazard_by(dist, end)) - (repairs * surviving).sum(0)) / surviving[j]
        return jnp.where(index == j, own, repairs), None

    repairs = lax.scan(step, jnp.zeros_like(middles), jnp.arange(cells))[0]
    return jnp.log(jnp.stack([repairs.sum(0), (1.5 * repairs[-1] - 0.5 * repairs[-2]) / width]))


def _fullest_cell(dist: Any, age: Array, cells: int) -> Array:
    """Return the largest chance that the first repair falls in one cell, of those after the first."""
    width = age / cells + sum(map(jnp.zeros_like, jax.tree.leaves(dist)))
    surviving = jnp.exp(-hazard_by(lax.stop_gradient(dist), column(jnp.arange(1, cells + 1), width[None]) * width))
    return (surviving[:-1] - surviving[1:]).max(0)


def log_number_and_rate(dist: Any, age: Any) -> tuple[Array, Array]:
    """NaN where they cannot be had to within about 0.3%."""
    time = Time.of(age)
    if isinstance(dist, Marginal):
        number, rate = (dist.log_mean(lambda own, i=i: log_number_and_rate(own, age)[i]) for i in (0, 1))  # type: ignore[misc]
        return number, rate
    if not dist.traits.repair:
        return dist.log_cumulative_hazard_at(time), dist.log_hazard_at(time)
    if isinstance(dist, Kijima2):
        return (jnp.nan * dist.log_hazard_at(time),) * 2
    coarse, fine = (_on_a_grid(dist, time.value, cells) for cells in (_CELLS // 2, _CELLS))
    is_sound = (jnp.abs(fine - coarse) < _AGREEMENT) & (_fullest_cell(dist, time.value, _CELLS) < _MOST_IN_A_CELL)
    number, rate = jnp.where(is_sound, fine + (fine - coarse) / 3, jnp.nan)
    return number, rate
