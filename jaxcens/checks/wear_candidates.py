"""The models that `compare` tries on measurements, made so that their likelihoods are of the same readings."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcens.data.observed import Observed
from jaxcens.data.sample import Sample, has_repeated_readings, sample_of
from jaxcens.families.degradation import PATHS, PROCESSES
from jaxcens.families.degradation.base import ERRORS, LIFE, START
from jaxcens.formulas.formulas import formulas_for_any_family


class Candidate(NamedTuple):
    """A family, with the sample and the further options of `fit` that are its own, and what tells it from its like."""

    family: Any
    sample: Sample
    options: dict[str, Any]
    remark: str = ""
    note: str = ""


def _with_unit_effects(family: Any, model: Any) -> list[str]:
    """Let the speed of the wear differ among the units."""
    formulas = formulas_for_any_family(model)
    texts = {x.parameter: x.text for x in formulas.formulas} if formulas else {}
    speed = LIFE if LIFE in texts else family._speed or next(iter(family.parameters))
    return list((texts | {speed: f"{texts[speed]} + (1|unit)" if speed in texts else f"{speed} ~ (1|unit)"}).values())


def wear_candidates(sample: Sample, families: Sequence[Any] | None, options: dict[str, Any]) -> Iterator[Candidate]:
    """Without families, all that are built in are tried, and each process both with and without random effects."""
    rows: Any = Observed.of(sample).as_given
    formulas, is_repeated = formulas_for_any_family(options["model"]), has_repeated_readings(sample)
    chosen, at_zero = families or [*PROCESSES * is_repeated, *PATHS], rows.value[rows.lower == 0]
    lacks_effects = is_repeated and not (formulas and formulas.lot)
    # A process takes the readings at time 0 as given, so beside one a path must too.
    is_given = len(at_zero) and not np.ptp(at_zero) and any(x.traits.degradation == "process" for x in chosen)
    later = sample_of(rows.take(rows.lower > 0)) if is_given and (rows.lower > 0).any() else sample
    note = "the readings at time 0 are taken as the known start of every model." * (later is not sample)
    for family in chosen:
        effects = (
            {"model": _with_unit_effects(family, options["model"])}
            if lacks_effects and family.traits.degradation
            else {}
        )
        remark = " with (1|unit)" * bool(effects)
        if family.traits.degradation != "path":
            yield Candidate(family, sample, {"errors": None})
            yield from [Candidate(family, sample, {"errors": None} | effects, remark)] * bool(effects and not families)
            continue
        start = {START: float(at_zero[0])} if note and START in family.parameters else {}
        for errors in ERRORS if not (is_repeated or options["errors"]) else [options["errors"]]:
            told = remark or f" with {errors} errors" * (not options["errors"] and not is_repeated)
            yield Candidate(family, later, {"errors": errors} | start | effects, told, note)
