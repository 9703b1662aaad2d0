"""Demonstration tests: pass with at most c failures, and a reliability is shown at a confidence."""

import bisect
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special

from jaxcens.families import Family
from jaxcens.runtime.settings import own_settings
from jaxcens.studies.fields import check_keys, sweep
from jaxcens.support.errors import InputError, positive_number, probability, whole_number

_KEYS = ("reliability", "time", "confidence", "failures", "units", "test_time")
_OF_AN_MTBF = ("mtbf", "design_mtbf", "consumer_risk", "producer_risk", "confidence", "failures", "units", "test_time")
_MOST_UNITS = 10**12


def _just_good_enough(truth: Family, reliability: float, time: float) -> Any:
    """The failure chance by a time, and its inverse, if life were the truth's, shifted to have that reliability."""
    if truth.traits.real_line:
        shift = float(truth.quantile(1 - reliability)) - time
        return lambda t: -np.expm1(float(truth.log_survival(t + shift))), lambda p: float(truth.quantile(p)) - shift
    stretch = float(truth.quantile(1 - reliability)) / time
    return lambda t: -np.expm1(float(truth.log_survival(t * stretch))), lambda p: float(truth.quantile(p)) / stretch


def _pass_chance(units: int, allowed: int, failing: float) -> float:
    return float(special.betaincc(allowed + 1, units - allowed, failing))


def _one(terms: dict[str, Any], truth: Family | None) -> dict[str, Any]:
    reliability, time = probability("reliability", terms["reliability"]), positive_number("time", terms["time"])
    confidence = probability("confidence", terms.get("confidence", 0.95))
    allowed, test_time = (
        whole_number("failures", terms.get("failures", 0)),
        positive_number("test_time", terms.get("test_time", time)),
    )
    if truth is None and ("units" in terms or test_time != time):
        example = 'truth = { distribution = "weibull", shape = 2 }'
        raise InputError(f"trading units against test time needs the shape. Add, for example: {example}")
    failing_by, time_for = _just_good_enough(truth, reliability, time) if truth else (None, None)
    if "units" in terms and time_for:
        units = whole_number("units", terms["units"], allowed + 1, _MOST_UNITS)
        test_time = time_for(special.betaincinv(allowed + 1, units - allowed, confidence))
    else:
        failing = failing_by(test_time) if failing_by else 1 - reliability
        sizes = range(allowed + 1, _MOST_UNITS)
        units = (
            allowed
            + 1
            + bisect.bisect(
                sizes, False, key=lambda n: _pass_chance(n, allowed, failing) <= (1 - confidence) * (1 + 1e-12)
            )
        )
        if units == _MOST_UNITS:
            raise InputError(f"test_time {test_time:g} is too short for any number of units. Lengthen it.")
    failing = -np.expm1(float(truth.log_survival(test_time))) if truth else np.nan
    return {
        "reliability": reliability,
        "time": time,
        "confidence": confidence,
        "failures": allowed,
        "units": units,
        "test_time": test_time,
        "expected_failures": units * failing,
        "pass_chance": _pass_chance(units, allowed, failing),
    }


def _mtbf_test(terms: dict[str, Any]) -> dict[str, Any]:
    """At a constant rate the failures in a total time are Poisson, as in the fixed-duration plans of MIL-HDBK-781."""
    mtbf = positive_number("mtbf", terms["mtbf"])
    risk = probability(
        "consumer_risk", terms.get("consumer_risk", 1 - probability("confidence", terms.get("confidence", 0.9)))
    )
    design = positive_number("design_mtbf", terms["design_mtbf"]) if "design_mtbf" in terms else np.nan
    if design <= mtbf:
        raise InputError("design_mtbf, which a good product has, must be above the mtbf that is to be shown.")

    def total_time(allowed: int) -> float:
        return mtbf * float(special.gammainccinv(allowed + 1, risk))

    def failing_good(allowed: int) -> float:
        return float(special.gammainc(allowed + 1, total_time(allowed) / design))

    allowed = whole_number("failures", terms.get("failures", 0))
    if "producer_risk" in terms:
        if "failures" in terms or "design_mtbf" not in terms:
            raise InputError("producer_risk decides the failures allowed. Give design_mtbf with it, and no failures.")
        most = probability("producer_risk", terms["producer_risk"])
        if (allowed := bisect.bisect(range(_MOST_UNITS), False, key=lambda x: failing_good(x) <= most)) == _MOST_UNITS:
            raise InputError("design_mtbf is too near mtbf for any test to tell them apart. Raise it.")
    units = whole_number("units", terms.get("units", 1), 1, _MOST_UNITS)
    if "test_time" in terms:
        units = math.ceil(total_time(allowed) / positive_number("test_time", terms["test_time"]))
    return {
        "mtbf": mtbf,
        "design_mtbf": design,
        "consumer_risk": risk,
        "producer_risk": failing_good(allowed),
        "failures": allowed,
        "total_time": total_time(allowed),
        "units": units,
        "test_time": total_time(allowed) / units,
        "expected_failures": total_time(allowed) / design,
    }


def demonstrations(table: Any, truth: Family | None, is_shape_alone: bool = False) -> list[dict[str, Any]]:
    """Given `units` it finds the test time, and otherwise the units. Only the truth's shape decides either."""
    if not isinstance(table, Mapping):
        raise InputError("it must be a table, with reliability and time.")
    check_keys(table, _OF_AN_MTBF if "mtbf" in table else (*_KEYS, "mtbf"))
    if "units" in table and "test_time" in table:
        raise InputError("give units or test_time, not both: each decides the other.")
    if "confidence" in table and "consumer_risk" in table:
        raise InputError("give confidence or consumer_risk, not both: each is 1 less the other.")
    if "mtbf" in table:
        return list(map(_mtbf_test, sweep(table)))
    if missing := [key for key in ("reliability", "time") if key not in table]:
        raise InputError(
            f"{missing[0]} is missing. Give the reliability to show, and the time that it is for; or an mtbf."
        )
    if truth is not None and any(map(np.ndim, truth.parameter_values.values())):
        raise InputError("a demonstration test is for one group. Give each planning value once.")
    with own_settings():
        unknown = dict.fromkeys(("expected_failures", "pass_chance"), np.nan) if is_shape_alone else {}
        return [_one(terms, truth) | unknown for terms in sweep(table)]
