"""The censoring schemes, by class or by name."""

from typing import Any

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
from jaxcens.schemes.inspections import ProgressiveType1Interval
from jaxcens.schemes.joint import JointType2
from jaxcens.schemes.joint_progressive import JointProgressiveType2
from jaxcens.schemes.multiply import MultiplyType2
from jaxcens.schemes.progressive import (
    AdaptiveProgressiveType2,
    BinomialRemovals,
    GeneralizedProgressiveHybrid,
    GeneralizedProgressiveHybrid2,
    ImprovedAdaptiveProgressive,
    ProgressiveFirstFailure,
    ProgressiveHybrid1,
    ProgressiveHybrid2,
    ProgressiveType2,
    UnifiedProgressiveHybrid,
)
from jaxcens.schemes.random_censoring import RandomCensoring
from jaxcens.support import notation, user_code
from jaxcens.support.errors import InputError, look_up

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
        ProgressiveType2,
        ProgressiveHybrid1,
        ProgressiveHybrid2,
        AdaptiveProgressiveType2,
        GeneralizedProgressiveHybrid,
        GeneralizedProgressiveHybrid2,
        ImprovedAdaptiveProgressive,
        UnifiedProgressiveHybrid,
        BinomialRemovals,
        ProgressiveFirstFailure,
        ProgressiveType1Interval,
        JointProgressiveType2,
        RandomCensoring,
    )
}


def scheme_kind(kind: Any) -> type[Scheme]:
    if isinstance(kind, type) and issubclass(kind, Scheme):
        return kind
    if not user_code.is_reference(kind):
        return look_up("scheme", kind, SCHEMES)
    found, call = user_code.load(kind, Scheme)
    if call.args or call.kwargs:
        raise InputError(f"kind takes the scheme's name alone, not {kind!r}. Give its terms as keys beside it.")
    return found


def as_scheme(scheme: Any) -> Scheme:
    if isinstance(scheme, Scheme):
        return scheme
    if user_code.is_reference(scheme) and "(" not in scheme.partition(".py")[0]:
        return notation.invoke(*user_code.load(scheme, Scheme))
    return notation.build("scheme", scheme, SCHEMES)
