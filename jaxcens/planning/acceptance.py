"""Acceptance sampling: the limit at which a test passes a lot, and the risks that follow."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxcens.families import Family
from jaxcens.families.ranges import POSITIVE
from jaxcens.formulas.formulas import stretches_time
from jaxcens.formulas.stress import life_parameter
from jaxcens.studies.fields import check_keys
from jaxcens.support.errors import InputError, finite_number, located, probability

_EXAMPLE = "acceptance = { good = 3000, bad = 1200, producer_risk = 0.05, consumer_risk = 0.1 }"
# A risk is taken from at least so many of the simulated tests.
_FEWEST_IN_A_TAIL = 10


class Acceptance(NamedTuple):
    """`good` and `bad` are values of the plan's quantity."""

    good: float
    bad: float
    producer_risk: float
    consumer_risk: float

    @classmethod
    def of(cls, table: Any, replicates: int) -> "Acceptance":
        with located("acceptance"):
            if isinstance(table, Mapping):
                check_keys(table, cls._fields)
            if not isinstance(table, Mapping) or len(table) < len(cls._fields):
                raise InputError(f"it needs all four numbers, as in {_EXAMPLE}")
            found = cls(*((probability if "risk" in x else finite_number)(x, table[x]) for x in cls._fields))
            if found.good == found.bad:
                raise InputError("good and bad are equal, so no test can tell them apart.")
            if replicates < (needed := math.ceil(_FEWEST_IN_A_TAIL / min(found.producer_risk, found.consumer_risk))):
                raise InputError(f"risks so small need at least {needed:,} replicates. Raise replicates.")
        return found

    def lots(self, truth: Family, value_of: Callable[[Family], float]) -> tuple[Family, Family]:
        """Return a good lot's lives and a bad one's. They are the truth's, stretched in time or shifted on the line."""
        from scipy.optimize import brentq

        family: Any = type(truth)
        name = life_parameter(family)
        if name is None or not (truth.traits.real_line or stretches_time(family)):
            raise InputError(f"a good and a bad lot differ in scale, and {truth.name} has no one scale of life.")
        values = {key: float(x) for key, x in truth.parameter_values.items()}
        step = float(truth.quantile(0.75) - truth.quantile(0.25)) if truth.traits.real_line else 1.0

        def moved(by: float) -> Family:
            is_positive = truth.parameters[name] == POSITIVE
            return family(**values | {name: values[name] * math.exp(by) if is_positive else values[name] + by * step})

        def lot(target: float) -> Family:
            for reach in 2.0 ** np.arange(-3, 7):
                if (value_of(moved(-reach)) - target) * (value_of(moved(reach)) - target) < 0:
                    return moved(brentq(lambda by: value_of(moved(by)) - target, -reach, reach, xtol=1e-13))
            raise InputError(
                f"no {name} gives the quantity the value {target:g}. Choose a quantity of life, such as mean."
            )

        return lot(self.good), lot(self.bad)

    def judged(self, good: tuple[np.ndarray, np.ndarray], bad: tuple[np.ndarray, np.ndarray]) -> dict[str, Any]:
        """Take each lot's simulated estimates and counts of failures.

        A test with no failures passes. One that has no estimate for another reason counts against both parties.
        """
        sign = np.sign(self.good - self.bad)
        of_good, of_bad = (
            np.where(failures == 0, np.inf, np.where(np.isnan(values), worst, sign * values))
            for (values, failures), worst in ((good, -np.inf), (bad, np.inf))
        )
        limit = np.sort(of_good)[int(self.producer_risk * len(of_good))]
        risk = np.mean(of_bad >= limit)
        return {
            "good": self.good,
            "bad": self.bad,
            "rule": "estimate" if np.isfinite(limit) else "no-failures" if limit > 0 else "always",
            "limit": sign * limit,
            "producer_risk": np.mean(of_good < limit),
            "consumer_risk": risk,
            "consumer_risk_mcse": np.sqrt(risk * (1 - risk) / len(of_bad)),
        }
