"""The censoring schemes, by class or by name."""

from typing import Any

from jaxcens import notation
from jaxcens.schemes.base import Scheme
from jaxcens.schemes.hybrid import (
    Complete,
    GeneralizedHybrid1,
    GeneralizedHybrid2,
    Hybrid1,
    Hybrid2,
    Type1,
    Type2,
    UnifiedHybrid,
)
from jaxcens.schemes.joint import JointType2
from jaxcens.schemes.multiply import MultiplyType2

SCHEMES: dict[str, type[Scheme]] = {
    scheme.name: scheme
    for scheme in (
        Complete,
        Type1,
        Type2,
        Hybrid1,
        Hybrid2,
        GeneralizedHybrid1,
        GeneralizedHybrid2,
        UnifiedHybrid,
        MultiplyType2,
        JointType2,
    )
}


def as_scheme(scheme: Any) -> Scheme:
    return scheme if isinstance(scheme, Scheme) else notation.build("scheme", scheme, SCHEMES)
