"""The priors of a formula's coefficients, which are on the user's scale while a search is on its own."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.bayes.priors import Prior
from jaxcens.formulas.predictor import Predictor
from jaxcens.numerics import linalg
from jaxcens.numerics.design_products import times


class CoefficientPriors:
    """The coordinates are the predictor's entries, sheared so that a coefficient with a bounded prior stays inside it.

    `priors` has None for a coefficient that is held. Its entry is idle, and gets a standard normal prior.
    """

    def __init__(self, predictor: Predictor, priors: Sequence[Prior | None]) -> None:
        assert predictor.basis is not None
        self.predictor, self.basis, self.priors = predictor, predictor.basis, priors
        self.bounded = {i: prior for i, prior in enumerate(priors) if prior and prior.is_bounded}
        rows = self.basis.to_coefficients[np.array(list(self.bounded), int)]
        self.lengths = jnp.linalg.norm(rows, axis=1)
        self.directions = rows / self.lengths[:, None]

    def _moved(self, entries: Array, wanted: list[Array]) -> Array:
        """By the shortest way to where these are their lengths along the bounded coefficients' directions."""
        if not wanted:
            return entries
        back = jnp.linalg.solve(self.directions @ self.directions.T, self.directions).T
        return entries + times(back, jnp.concatenate(wanted, -2) - times(self.directions, entries))

    def located(self, u: Array) -> tuple[Array, Array]:
        """The predictor's entries, and the log prior density of `u`."""
        values, parts, wanted = self.predictor.coefficients(u), [], []
        for k, (i, prior) in enumerate(self.bounded.items()):
            values[i], log_stretch = prior.from_coordinate(times(self.directions[k : k + 1], u))
            parts.append(log_stretch)
            wanted.append((values[i] - self.basis.known[i]) / self.lengths[k])
        for i, (own, x) in enumerate(zip(self.priors, values, strict=True)):
            parts.append(own.log_density(x) if own else -(u[..., i : i + 1, :] ** 2) / 2)
        return self._moved(u, wanted), linalg.total(parts)

    def coordinates(self, entries: Array) -> Array:
        values = self.predictor.coefficients(entries)
        inside = [prior.to_coordinate(values[i]) for i, prior in self.bounded.items()]
        return self._moved(entries, [jnp.where(jnp.isfinite(x), x, 0) for x in inside])
