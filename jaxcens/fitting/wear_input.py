"""What a degradation fit must know beforehand, and the readings that it refuses."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxcens.data.covariates import Covariates
from jaxcens.data.observed import Observed
from jaxcens.data.readings import UNIT_NAMES, rows_before, since_and_change
from jaxcens.data.record import Record
from jaxcens.data.sample import has_repeated_readings, sample_of
from jaxcens.families.degradation.base import START, THRESHOLD
from jaxcens.families.degradation.paths import ExponentialPath
from jaxcens.formulas.formulas import Formulas
from jaxcens.models.building import for_its_rows
from jaxcens.support.errors import InputError, finite_number

_A_PATH = "a path such as power-path"


def _start_of_a_process(record: Any, given: float | None) -> float:
    at_zero = record.take(record.lower == 0)
    if not len(at_zero.count):
        return given or 0.0
    at_zero.refuse(
        at_zero.value != (start := at_zero.value[0] if given is None else given),
        f"this unit starts at {{}}, and {'the first at' if given is None else '--start is'} {start:.12g}. A process "
        "has one start, be it wiener or another. Give each unit's change from its own start, or fit a path with "
        '--model "start ~ (1|unit)".',
        at_zero.value,
    )
    return float(start)


def _check_the_side(record: Any, start: float, threshold: float, is_known: bool) -> None:
    """Refuse a threshold that the readings move away from. The start `is_known`, or else is the earliest readings'."""
    toward, later = np.sign(threshold - start), record.lower > (0 if is_known else record.lower.min())
    if not toward:
        raise InputError(
            f"the threshold is {threshold:g}, where the units start. Give the value at which one has failed."
        )
    moves = toward * (record.value - start)
    error = 0 if is_known else 3 * record.value.std() * np.sqrt(1 / max(later.sum(), 1) + 1 / (~later).sum())
    if later.any() and np.average(moves[later], weights=record.lower[later]) <= -error / 2:
        record.refuse(
            moves == moves.min(),
            f"the readings {'fall' if toward > 0 else 'rise'} from about {start:.4g} to as far as {{}}, and the "
            f"threshold, {threshold:g}, is on the other side. Correct --threshold"
            + (", or say where the units begin with --start." if is_known else "."),
            record.value,
        )


def _check_a_process(record: Any, family: Any, start: float, threshold: float) -> None:
    if record.side is not None:
        record.refuse(record.side != 0, f"this reading is censored, so the move to it is not known. Fit {_A_PATH}.")
    if not (record.lower > 0).any():
        raise InputError("every reading is at time 0, so nothing has moved yet.")
    since, change = since_and_change(record)
    before = np.where(since > 0, record.value - change, start)
    moves = np.sign(threshold - start) * (record.value - before)
    if family.is_monotone:
        cure = f"{family.name} moves toward the threshold in every step. Fit wiener, or {_A_PATH}."
        record.refuse(moves < 0, f"the reading goes back from {{}} to {{}}, and {cure}", before, record.value)
        record.refuse((moves == 0) & (record.lower > 0), f"the reading stays at {{}}, and {cure}", record.value)


def _check_a_path(record: Any, family: Any, formulas: Formulas | None, least: float) -> None:
    """`least` is the lesser of the threshold and any known start."""
    if family.form.errors == "lognormal":
        record.refuse(record.value <= 0, "the reading {} has no log. Use --errors normal.", record.value)
    if least <= 0 and (family.form.errors == "lognormal" or issubclass(family, ExponentialPath)):
        what = "lognormal errors keep every reading" if family.form.errors == "lognormal" else "this path stays"
        raise InputError(f"{what} above 0, so it cannot start or end at {least:g}. Fit power-path, with normal errors.")
    if record.specimen is None or formulas is None or formulas.lot is None:
        return
    table = (record.covariates or Covariates({})).with_groups(record.labels, record.group).only(formulas.wanted)
    before = rows_before(record)
    for name, x in table.values.items():
        record.refuse(
            (before >= 0) & (x != x[before]),
            f"{name.replace('{', '{{').replace('}', '}}')} changes for this unit, and a path has one stress. "
            "Fit a process, whose every step may have its own.",
        )
    if len(set(table.column(formulas.lot))) < len(set(record.specimen)):
        raise InputError(
            f"several units share each {formulas.lot}, so they would all fail at once. Under a path, the random "
            "effects must be of the units themselves: write (1|unit)."
        )


def with_units_named(observed: Observed, formulas: Formulas | None) -> Observed:
    """Let a random effect be of `unit`, which is whatever tells the specimens apart, if no covariate has that name."""
    sample, name = observed.sample, formulas and formulas.lot
    if not (name and has_repeated_readings(sample)) or sample.batch_shape:
        return observed
    rows: Any = observed.as_given
    table = rows.covariates or Covariates({})
    if name.lower() in map(str.lower, table.values) or name.lower() not in (*UNIT_NAMES, rows.unit_noun.lower()):
        return observed
    labels = ((name, rows.specimens),) * bool(rows.specimens)
    table = Covariates(table.values | {name: rows.specimen - bool(labels)}, (*table.labels, *labels))
    return Observed.of(sample_of(dataclasses.replace(rows, covariates=table)))


def for_readings(
    family: Any, observed: Observed, formulas: Formulas | None, fix: Any, threshold: Any, start: Any, errors: Any
) -> tuple[Any, Any]:
    """Return the family in the form that the rows call for, and all that is held fixed."""
    given = {name: x for name, x in ((THRESHOLD, threshold), (START, start), ("errors", errors)) if x is not None}
    family = for_its_rows(family, observed.sample, formulas and formulas.texts)
    if not (kind := family.traits.degradation):
        if given:
            raise InputError(f"--{next(iter(given))} is for measurements of wear. Name their column with --measure.")
        return family, fix
    if given.pop("errors", None) is not None:
        if kind == "process":
            raise InputError(f"{family.name} takes each reading to be exact, so leave --errors out, or fit {_A_PATH}.")
        family = family.with_errors(errors)
    if START in given and START not in family.parameters:
        raise InputError(f"{family.name} has no parameter called start, so leave --start out.")
    if not isinstance(fix, Mapping | None):
        return family, fix
    if twice := given.keys() & (fix or {}).keys():
        raise InputError(f"{min(twice)} is given both by --{min(twice)} and by --fix. Give it once.")
    fix = {**(fix or {}), **given}
    if observed.sample.batch_shape or THRESHOLD not in fix:
        return family, fix
    record: Any = observed.as_given
    threshold, start = (finite_number(x, fix[x]) if x in fix else None for x in (THRESHOLD, START))
    if kind == "process":
        fix[START] = start = _start_of_a_process(record, start)
    else:
        _check_a_path(record, family, formulas, min(threshold, threshold if start is None else start))
    _check_the_side(record, _earliest(record) if start is None else start, threshold, start is not None)
    if kind == "process":
        _check_a_process(record, family, fix[START], threshold)
    return family, fix


def _earliest(record: Record) -> float:
    """Return the median of the earliest readings, which stands for a start that is not known."""
    return float(np.median(record.value[record.lower == record.lower.min()]))  # type: ignore[index]
