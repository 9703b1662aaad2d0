"""A design's columns, centred and made orthogonal. A search then does not feel a covariate's origin or unit."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcens.runtime.devices import aligned_empty
from jaxcens.runtime.tracing import is_traced

# A column counts as a combination of others once they explain all of its variance but this share.
_LEAST_OWN_VARIANCE = 1e-13
# A long design is taken so many levels at a time, which stay in cache.
_RUN = 4096


def _runs(columns: Any) -> list[slice]:
    return [slice(None)] if is_traced(columns) else [slice(i, i + _RUN) for i in range(0, columns.shape[1], _RUN)]


class Basis(NamedTuple):
    """A link value is `rows(columns)` times the entries of `params`, plus `known` times the columns.

    The entry in the place of a known coefficient is idle: its row of `mixing` is 0. So holding a coefficient, or
    leaving a term out, changes no program.
    """

    centre: Any
    mixing: Any
    known: Any

    def rows(self, columns: Any) -> Any:
        """This is linear in the columns, since a basis is centred only if the first is the intercept's."""
        if columns.ndim == 2 and columns.shape[1] > _RUN and not is_traced(self, columns):
            found = aligned_empty(columns.shape, np.result_type(columns, self.mixing))
            for run in _runs(columns):
                found[:, run] = self.rows(columns[:, run])
            return found
        centred = columns - self.centre.reshape(-1, *[1] * (columns.ndim - 1)) * columns[:1]
        return (self.mixing @ centred.reshape(len(centred), -1)).reshape(centred.shape)

    @property
    def to_coefficients(self) -> Any:
        """Centring has moved the intercept, which is the first."""
        return self.mixing.T - np.eye(len(self.centre), 1, dtype=self.mixing.dtype) * (self.mixing @ self.centre)

    def entries_for(self, coefficients: Any) -> Any:
        """The inverse of that map, for arrays with the axes (coefficient, replicate)."""
        is_free = self.mixing.any(1)[:, None]
        whole = self.to_coefficients + jnp.diag(1.0 - is_free[:, 0])
        return is_free * jnp.linalg.solve(whole, (coefficients - self.known[:, None]) * is_free)


class CollinearError(Exception):
    """`column` is a combination of the `others`. With none, it is constant."""

    def __init__(self, column: int, others: list[int]) -> None:
        self.column, self.others = column, others


def _refuse_collinear(gram: np.ndarray, centre: np.ndarray, free: np.ndarray) -> None:
    size = np.sqrt(np.diag(gram))
    for i, place in enumerate(free):
        if size[i] <= 1e-14 * abs(centre[place]):
            raise CollinearError(place, [])
        correlations = gram[: i + 1, : i + 1] / np.outer(size[: i + 1], size[: i + 1])
        shares = np.linalg.solve(correlations[:i, :i], correlations[:i, i])
        if 1 - shares @ correlations[:i, i] < _LEAST_OWN_VARIANCE * (1 + np.abs(shares).sum()):
            raise CollinearError(place, free[:i][np.abs(shares) > 1e-6].tolist())


def basis_of(columns: Any, known: Sequence[Any], has_intercept: bool, random: int = 0) -> Basis:
    """`columns` has the axes (column, level). `known` has None for each coefficient that is to be estimated.

    The last `random` columns are those of random effects. They are scaled, but neither centred nor mixed.
    """
    if random:
        centre, mixing, values = basis_of(columns[:-random], known[:-random], has_intercept)
        xp: Any = jnp if is_traced(columns, known) else np
        sizes = (jax.lax.stop_gradient(columns) if is_traced(columns) else columns)[-random:] ** 2
        corner = np.array([x is None for x in known[-random:]]) / xp.sqrt(xp.maximum(sizes.mean(1), 1e-30))
        last = xp.asarray([0.0 if x is None else x for x in known[-random:]], columns.dtype)
        mixing = xp.pad(mixing, (0, random)) + xp.diag(xp.pad(corner, (len(centre), 0)))
        return Basis(xp.pad(centre, (0, random)), mixing, xp.concatenate([values, last]))
    traced = is_traced(columns)
    xp, columns = (jnp, jax.lax.stop_gradient(columns)) if traced else (np, columns)
    is_free = np.array([value is None for value in known])
    free, picks = np.flatnonzero(is_free), np.eye(len(known), dtype=columns.dtype)[is_free]
    centre = columns.mean(1) * (has_intercept and is_free[0]) * (np.arange(len(known)) > 0)
    centred = (columns[:, run] - centre[:, None] for run in _runs(columns))
    gram = picks @ sum(x @ x.T for x in centred) @ picks.T / columns.shape[1]
    if not traced:
        _refuse_collinear(gram, centre, free)
    size = xp.sqrt(xp.diag(gram))
    mixing = xp.linalg.inv(xp.linalg.cholesky(gram / xp.outer(size, size))) / size
    values = [0.0 if value is None else value for value in known]
    return Basis(centre, picks.T @ mixing @ picks, (jnp if is_traced(values) else np).asarray(values, columns.dtype))
