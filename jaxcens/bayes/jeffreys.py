"""Jeffreys' prior: the root of the determinant of the information that the scheme is expected to give."""

import dataclasses
from collections.abc import Callable
from typing import Any

from jaxcens.bayes.joint_priors import ALL, JointPrior
from jaxcens.families.location_scale import LocationScale
from jaxcens.models.model import Model
from jaxcens.numerics.derivatives import Vector
from jaxcens.numerics.logs import log
from jaxcens.support.errors import InputError, located

_INSTEAD = "Use flat, or write the prior as a function of your own."


@dataclasses.dataclass(frozen=True)
class Jeffreys(JointPrior):
    """For a family of location and scale that no clock censors, the information is constant in units of the scale.

    Anywhere else it takes an integral at each point of the posterior, which is minutes of work for one fit.
    """

    @classmethod
    def of(cls, model: Model, scheme_of: Callable[[], Any] | None) -> "Jeffreys":
        with located("Jeffreys' prior"):
            if model.design.varying or model.structure.is_joint:
                raise InputError(f"it is for groups that share nothing, with no formula. {_INSTEAD}")
            if not issubclass(model.family, LocationScale) or model.edges:
                raise InputError(f"it is built in for families of location and scale, such as the Weibull. {_INSTEAD}")
            parts = ((scheme := scheme_of()).group_schemes or [scheme]) if scheme_of else []
            if not all(x.stops_at_ranks and not x.group_labels for x in parts):
                raise InputError(f"it is built in for tests of one group that run to a number of failures. {_INSTEAD}")
        return cls(model.estimated)

    @property
    def name(self) -> str:
        return ALL

    @property
    def is_proper(self) -> bool:
        return False

    @staticmethod
    def at(model: Model, params: Vector) -> Any:
        """Return the log density per unit of the link scales."""
        is_located = model.family.location_parameter in model.estimated  # type: ignore[attr-defined]
        return log(model.distribution(params).slope) * is_located
