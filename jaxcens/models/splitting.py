"""Whether a model is several small ones, however it was spelt, and the way from their estimates to its own."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcens.data.observations import Observations
from jaxcens.models.model import Model
from jaxcens.numerics.clusters import lower_root
from jaxcens.numerics.derivatives import Vector
from jaxcens.numerics.structure import Covariance


class Piece(NamedTuple):
    """A model without formulas or sharing, for some `groups`. `names` has the whole's name for each parameter."""

    model: Model
    groups: slice
    names: dict[str, str]

    def rows_in(self, data: Observations) -> Observations:
        return jax.tree.map(lambda x: x[:, self.groups], data)  # type: ignore[no-any-return]


def pieces_of(model: Model) -> list[Piece]:
    """Return a joint model's pieces, or none if some coefficient ties its groups together.

    Formulas split if every free parameter has as many free coefficients as there are levels.
    """
    family: Any = model.family
    if model.is_by_group:
        names = [family.of_part(g, {x: x for x in family.parameters}) for g in range(model.groups)]
        parts = (Model.of(part, family.of_part(g, model.fixed)) for g, part in enumerate(family.recipe.parts))
        return (
            [] if family.recipe.tied else [Piece(x, slice(g, g + 1), names[g]) for g, x in enumerate(parts) if x.free]
        )
    sizes = {len(set(model.entries(name)) & set(model.estimated)) for name in model.free}
    if not model.structure.is_dense or sizes != {model.groups} or model.design.stress or model.lots:
        return []
    return [Piece(Model.of(family, model.fixed), slice(None), {name: name for name in family.parameters})]


def joined(model: Model, pieces: Sequence[Piece], found: Sequence[Vector], are_changes: bool = False) -> Vector:
    """Return the model's `params` from each piece's. If they `are_changes`, no offset is taken off."""
    etas = {
        piece.names[name]: x
        for piece, own in zip(pieces, found, strict=True)
        for name, x in zip(piece.model.free, own, strict=True)
    }
    return model.params_at([etas.get(name, 0 * found[0][0]) for name in model.free], are_changes)


def joined_covariance(model: Model, pieces: Sequence[Piece], found: Sequence[Covariance]) -> Covariance:
    """Each group of each piece varies along the columns of its covariance's root, and the other groups stay still."""
    directions = []
    for piece, own in zip(pieces, found, strict=True):
        root, groups = lower_root(own.within), len(own.within[0][0])
        alone = np.eye(groups, dtype=root[0][0].dtype)[..., None]
        for j in range(len(root)):
            directions.append(
                joined(model, [piece], [tuple(alone * (row[j] if j < len(row) else 0 * row[0]) for row in root)], True)
            )
    return Covariance((), tuple(map(jnp.concatenate, zip(*directions, strict=True))))
