"""Interval methods: each turns an estimate and some quantities into limits."""

from jaxcens.intervals.base import IntervalMethod
from jaxcens.intervals.bootstrap import Bootstrap
from jaxcens.intervals.calibrated import Calibrated
from jaxcens.intervals.chi_square import ChiSquare
from jaxcens.intervals.exact import Exact
from jaxcens.intervals.modified_profile import ModifiedProfile
from jaxcens.intervals.profile import Profile
from jaxcens.intervals.wald import EqualTailed, HighestDensity, LogWald, NoInterval, Wald

INTERVALS: dict[str, type[IntervalMethod]] = {
    kind.name: kind
    for kind in (
        LogWald,
        Wald,
        Profile,
        Bootstrap,
        Calibrated,
        ModifiedProfile,
        Exact,
        ChiSquare,
        EqualTailed,
        HighestDensity,
        NoInterval,
    )
}
