"""`Censored`: the likelihood of each unit as a NumPyro distribution. Nothing imports this until it is asked for."""

import copy
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike
from numpyro.distributions import Distribution, constraints

from jaxcens.bayes.open_interval import Between
from jaxcens.data.observations import Time
from jaxcens.families import DistributionLike, Family
from jaxcens.models.log_prob import Units, checked_units, refuse_invalid, unit_logliks
from jaxcens.runtime.jitting import jitted
from jaxcens.runtime.settings import broadcasting
from jaxcens.runtime.tracing import working_dtype
from jaxcens.support.errors import InputError


@jitted
def _lives(dist: Family, share: Array, entry: Any, limit: Any) -> Array:
    """The quantiles of the lives that would be on record."""

    def hazard_at(age: Any, otherwise: float) -> Array:
        if age is None:
            return jnp.full_like(share, otherwise)
        age = jnp.broadcast_to(age, share.shape).astype(share.dtype)
        is_given = jnp.isfinite(age) & (dist.traits.real_line | (age > 0))
        return jnp.where(is_given, -dist.log_survival_at(Time.of(jnp.where(is_given, age, 1))), otherwise)

    dist = jax.tree.map(lambda x: jnp.asarray(x, share.dtype), dist)
    begun, ended = hazard_at(entry, 0), hazard_at(limit, jnp.inf)
    return dist.time_at_hazard(begun - jnp.log1p(share * jnp.expm1(begun - ended))).value


class Censored(Distribution):
    """A NumPyro distribution whose `log_prob` is `jc.log_prob`, with the time as the observed value.

    It samples uncensored lives, as NumPyro's own censored distributions do. They lie between `entry` and
    `right_truncation`, if those are given, and so does its `support`. Units that a mask leaves out may hold any
    values, NaN too.

    Args:
        dist: A jaxcens distribution, whose parameters may have a value for each unit.
        failed: 1 for a failure, and 0 for a unit still running. NumPyro's own `censored` is the opposite.
        upper: As for `log_prob`.
        entry: As for `log_prob`.
        right_truncation: As for `log_prob`.
        cause: As for `log_prob`.

    Examples:
        >>> import jax.numpy as jnp, jaxcens as jc, numpyro
        >>> time, failed = jnp.array([1.0, 2.0]), jnp.array([1, 0])
        >>> def model(scale):
        ...     with numpyro.plate("unit", 2):
        ...         numpyro.sample("life", jc.Censored(jc.Exponential(scale), failed), obs=time)
        >>> float(numpyro.infer.util.log_density(model, (1.0,), {}, {})[0])
        -3.0
    """

    pytree_data_fields = ("dist", "units")
    pytree_aux_fields = ("is_masked",)
    has_rsample = True

    def __init__(
        self,
        dist: DistributionLike,
        failed: ArrayLike = True,
        *,
        upper: ArrayLike | None = None,
        entry: ArrayLike | None = None,
        right_truncation: ArrayLike | None = None,
        cause: ArrayLike | None = None,
    ) -> None:
        self.dist, self.units, shape = checked_units(dist, Units(None, failed, upper, entry, right_truncation, cause))
        self.is_masked = False
        super().__init__(validate_args=False)
        self._widen_to(shape)

    def _widen_to(self, shape: tuple[int, ...]) -> None:
        """Give every array the batch's number of axes, so that one which `scan` or `vmap` adds is the first in all."""
        self._batch_shape = shape
        self.dist, self.units = jax.tree.map(
            lambda x: (x if hasattr(x, "reshape") else np.asarray(x)).reshape(
                (1,) * (len(shape) - np.ndim(x)) + np.shape(x)
            ),
            (self.dist, self.units),
        )

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(self._batch_shape, *map(np.shape, jax.tree.leaves((self.dist, self.units))))

    @property
    def support(self) -> Any:
        entry, limit = self.units.entry, self.units.right_truncation
        if entry is None and limit is None and not self.dist.traits.has_ends:
            return constraints.real if self.dist.traits.real_line else constraints.nonnegative
        with broadcasting():
            lower, upper = self.dist.support()
            return Between(
                jnp.fmax(lower, lower if entry is None else entry), jnp.fmin(upper, upper if limit is None else limit)
            )

    def log_prob(self, value: ArrayLike) -> Array:
        dist, units, shape = checked_units(self.dist, self.units._replace(time=value))
        if not self.is_masked:
            refuse_invalid(dist, units)
        return jnp.broadcast_to(unit_logliks(dist, units), self._with_batch(shape))

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        dtype = working_dtype(self.dist)
        share = jax.random.uniform(key, (*sample_shape, *self.batch_shape), dtype, jnp.finfo(dtype).eps / 2)
        return _lives(self.dist, share, self.units.entry, self.units.right_truncation)

    rsample = sample

    def expand(self, batch_shape: Sequence[int]) -> "Censored":
        # NumPyro's own wrapper would hide a later mask from it.
        expanded = copy.copy(self)
        expanded._widen_to(self._with_batch(tuple(batch_shape)))
        return expanded

    def mask(self, mask: Any) -> Any:
        unchecked = copy.copy(self)
        unchecked.is_masked = mask is not True
        return Distribution.mask(unchecked, mask)

    def _with_batch(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        try:
            return jnp.broadcast_shapes(shape, self.batch_shape)
        except ValueError:
            raise InputError(
                f"the shapes {shape} and {self.batch_shape} do not broadcast. Give the plate, the parameters and the "
                "data the same number of units."
            ) from None
