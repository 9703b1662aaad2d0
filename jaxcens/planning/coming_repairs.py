"""The repairs that a fleet will need. Each system goes on from the end of its record.

Each resample's fit, or each posterior draw, is given a simulated future, and the limits are their quantiles.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcens.data.record import Record
from jaxcens.data.repairs import histories_of, in_history_order, places_of
from jaxcens.families.virtual_age import hazard_by
from jaxcens.numerics.streams import exponential, host_stream, substream
from jaxcens.runtime.compiling import Kernel
from jaxcens.schemes.repairing import next_gap
from jaxcens.support.errors import InputError

_MOST_LANES = 2**21
_FEWEST_DRAWS = 200
_MOST_REPAIRS = 10_000
_FOR_FUTURES = 11
_FUTURES_IN_A_MEAN = 4000


def _hazards(_: None, fits: Any, ages: Array) -> Array:
    return hazard_by(fits, ages).sum(0)


def _simulated(_: None, fits: Any, virtual: Array, waited: Array, waits: Array, stream: Array) -> tuple[Array, Array]:
    """The fleet's repairs within each of the `waits`, and whether any system had too many to follow.

    A system has the `virtual` age of its last repair, and has `waited` since then.
    """
    stream = substream(stream, jnp.zeros((), int), _FOR_FUTURES)
    draws, systems = jnp.arange(virtual.shape[1]), jnp.arange(len(virtual))[:, None]

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        rank, clock, virtual, waited, counts = state
        gap = next_gap(fits, virtual + waited, exponential(stream, draws, rank * len(systems) + systems, clock.dtype))
        counts += (clock + gap <= waits[:, None, None]).sum(1)
        return rank + 1, clock + gap, fits.after_repair(fits.kept_share, virtual, waited + gap), 0 * waited, counts

    def goes_on(state: tuple[Any, ...]) -> Array:
        return (state[1] <= waits[-1]).any() & (state[0] < _MOST_REPAIRS)

    first = 0, jnp.zeros_like(virtual), virtual, waited, jnp.zeros((len(waits), len(draws)), int)
    last = lax.while_loop(goes_on, step, first)
    return last[-1], (last[1] <= waits[-1]).any()


def _at_last_repair(fits: Any, record: Record, shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """Each system's virtual age then, under each fit, and the time from then to the end of its record."""
    virtual, waited, q = np.zeros(shape), np.zeros((shape[0], 1)), np.broadcast_to(fits.kept_share, shape)
    record = in_history_order(record)
    for i, gap, is_repair in zip(places_of(record), record.lower - record.entry, record.is_exact, strict=True):
        if is_repair:
            virtual[i] = fits.after_repair(q[i], virtual[i], gap)
        else:
            waited[i] = gap
    return virtual, waited


def expected_repairs(fit: Any, record: Record, waits: np.ndarray, seed: int) -> np.ndarray:
    """The mean within each of the `waits`. It is exact under minimal repair, and otherwise from simulated futures."""
    if fit.traits.repair:
        lanes = np.zeros(1 if np.shape(jax.tree.leaves(fit)[0])[-1] > 1 else _FUTURES_IN_A_MEAN)
        return coming_repairs(jax.tree.map(lambda x: x + lanes, fit), record, waits, seed).mean(1)
    histories = histories_of(record)
    own = jax.tree.map(lambda x: x[histories.group] if len(x) > 1 else x, fit)
    now, *later = (Kernel(_hazards)(own, histories.end[:, None] + wait).mean() for wait in (0.0, *waits))
    return np.array(later) - now


def coming_repairs(fits: Any, record: Record, waits: np.ndarray, seed: int) -> np.ndarray:
    """The counts within each of the rising `waits`, with the axes (wait, draw). `fits` has the axes (group, draw)."""
    histories = histories_of(record)
    shape = np.broadcast_shapes(*map(np.shape, jax.tree.leaves(fits)), (len(record.labels) or 1, 1))
    fits = jax.tree.map(lambda x: np.broadcast_to(x, shape), fits)
    if not len(usable := np.flatnonzero(np.isfinite(jax.tree.leaves(fits)).all((0, 1)))):
        raise InputError("no resample had an estimate. Fix the shape, or use the method nuts.")
    most = max(_MOST_LANES // len(histories.end), _FEWEST_DRAWS)
    usable = usable[:: -(-len(usable) // most)]
    fits = jax.tree.map(lambda x: x[:, usable][histories.group], fits)
    if not fits.traits.repair:
        hazards = [Kernel(_hazards)(fits, histories.end[:, None] + wait) for wait in (0.0, *waits)]
        means = np.clip(np.nan_to_num(np.diff(hazards, axis=0), nan=np.inf), 0, 1e15)
        return np.random.default_rng(seed).poisson(means).cumsum(0)
    if fits is not fits.without_stress():
        raise InputError("a forecast of virtual ages needs a steady stress. Use minimal repair.")
    ages = _at_last_repair(fits, record, (len(histories.end), len(usable)))
    counts, is_cut_short = Kernel(_simulated)(fits, *ages, waits, host_stream(seed))
    if is_cut_short:
        raise InputError(f"some systems would need more than {_MOST_REPAIRS:,} repairs. Forecast a shorter time.")
    return counts
