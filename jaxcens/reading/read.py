"""Reading data in the forms that people keep them in. What cannot be read with certainty is an error."""

import dataclasses
import functools
import importlib
import os
from collections.abc import Callable, Collection, Mapping
from contextlib import nullcontext, suppress
from datetime import date
from typing import IO, TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from jaxcens.data.record import Record
from jaxcens.data.sample import Sample, sample_of
from jaxcens.reading import dates
from jaxcens.reading.account import roles_of, summary_of
from jaxcens.reading.aged import WHY_USAGE
from jaxcens.reading.columns import FLAGS
from jaxcens.reading.covariates import Wanted
from jaxcens.reading.frames import grid_of_object
from jaxcens.reading.grid import Grid, check_size
from jaxcens.reading.layout import table_of
from jaxcens.reading.long_tables import read_by_kinds
from jaxcens.reading.measurements import PATHS
from jaxcens.reading.rows_left_out import one_start_in
from jaxcens.reading.tables import Found, of_table
from jaxcens.reading.tallies import TALLIES
from jaxcens.reading.values import Options
from jaxcens.reading.warranty import RETURNS, warranty_record
from jaxcens.reading.whole_columns import columns_of_frame, columns_of_text
from jaxcens.reading.workbooks import WORKBOOK_MARKS, grid_of_workbook
from jaxcens.support import textfile
from jaxcens.support.arguments import Texts
from jaxcens.support.errors import InputError, located, look_up, positive_number, warn

if TYPE_CHECKING:
    from numpy.typing import ArrayLike
    from scipy.stats import CensoredData

    from jaxcens.support.arguments import Frame

# What `read` takes: a path, an open file, a frame, a dict of columns, or times.
Source: TypeAlias = "str | os.PathLike[str] | IO[Any] | Frame | Mapping[str, ArrayLike] | ArrayLike | CensoredData"
Data: TypeAlias = "Sample | Source"
_DECIMALS = {"point": ".", "comma": ",", ".": ".", ",": ","}


class Reading(NamedTuple):
    record: Record
    summary: str
    warnings: list[str]
    # Of a warranty chart: the units that will enter service as each coming period begins.
    planned: tuple[int, ...] = ()
    # What each column was taken for, by its name.
    roles: Mapping[str, str] = {}

    @property
    def all_warnings(self) -> list[str]:
        """With one about the planned lots, for a caller that has no use for them."""
        listed = ",".join(map(str, self.planned))
        left_out = (
            f"the lots after the chart's last period were left out. A forecast takes them as --shipments {listed}."
        )
        return self.warnings + [left_out] * bool(self.planned)


def _grid_of_file(source: Any, sheet: str | int | None, encoding: str | None) -> Grid:
    raw = source.read() if hasattr(source, "read") else textfile.read_bytes(source)
    if isinstance(raw, bytes) and raw.startswith(WORKBOOK_MARKS):
        return grid_of_workbook(raw, sheet)
    if sheet is not None:
        raise InputError("--sheet is for a workbook, and this is text.")
    text, guessed = textfile.decode(raw.encode() if isinstance(raw, str) else raw, encoding)
    check_size(text.count("\n"))
    return Grid(text=text, guessed=guessed)


def _options(
    named: dict[str, Any], failed_value: Any, decimal: Any, unit: Any, as_of: Any, layout: Any, gaps: bool, without: Any
) -> Options:
    if gaps or str(named.get("system") or "none").lower() != "none":
        if layout not in (None, "repairs"):
            raise InputError(
                f"--{'gaps' if gaps else 'system'} is for repairs, so it cannot go with --layout {layout}."
            )
        layout = "repairs"
    given = [flag for flag in FLAGS if str(named.get(flag) or "none").lower() != "none"]
    if wrong := [x for x in given if x in (("specimen",) if layout == "repairs" else ("restored", "repair_cost"))]:
        cure = (
            "The rows of a repairable system go by --system."
            if layout == "repairs"
            else "Add --system, or --layout repairs."
        )
        raise InputError(
            f"--{wrong[0].replace('_', '-')} is for {'units that fail once' if layout == 'repairs' else 'repairs'}. "
            f"{cure}"
        )
    if "measure" in given and layout not in (None, PATHS):
        raise InputError(f"--measure is for a table with a row for each reading, not for --layout {layout}.")
    if isinstance(without, Mapping):
        without = [
            f"{name}={x}" for name, own in without.items() for x in (own if isinstance(own, list | tuple) else [own])
        ]
    several = isinstance(failed_value, list | tuple | set | frozenset | np.ndarray)
    if unit is not None:
        unit = str(unit).strip().lower().removesuffix("s") + "s"
        look_up("unit", unit, dates.SECONDS_IN)
    return Options(
        {flag: str(named[flag]) for flag in FLAGS if named.get(flag) is not None},
        tuple(failed_value) if several else () if failed_value is None else (failed_value,),
        decimal and look_up("decimal mark", decimal, _DECIMALS),
        unit,
        None if as_of is None else dates.stated_moment("--as-of", as_of),
        layout and look_up("layout", layout, {name: name for name in ("warranty", "repairs", PATHS, *TALLIES)}),
        bool(gaps),
        tuple(map(str, [without] if isinstance(without, str) else without or ())),
    )


def _usage(options: Options, usage: Any, limit: Any, warranty: Any) -> Any:
    if options.layout or options.are_readings:
        raise InputError("--age is for a table with one life in each row. Leave out --layout, --system and --measure.")
    if usage is None:
        raise InputError(WHY_USAGE)
    # The families lie above the readers, and only this needs one.
    return importlib.import_module("jaxcens.families.usage_rates").usage_of(usage, limit, warranty)


def _of_chart(grid: Grid, returns: Any, warranty: Any, decimal: str | None, others: list[Any]) -> Reading:
    look_up("reading of returns", returns := returns or RETURNS[0], dict.fromkeys(RETURNS))
    if others:
        raise InputError(
            "a warranty chart has its own columns, and its times are in periods. Leave out the other options."
        )
    return Reading(
        *warranty_record(grid, decimal, returns, np.inf if warranty is None else positive_number("warranty", warranty))
    )


def _quickly(source: Any, named: Collection[str], options: Options, carefully: Callable[..., Found]) -> Found | None:
    """For a long table of plain columns. Whatever goes wrong is left for the careful reader to explain."""

    def of_rows(grid: Grid, lines: np.ndarray) -> Found | None:
        table = table_of(grid, named, options.decimal == ",")
        if len(table.rows) != len(lines):
            return None
        rows = [(int(line), row) for line, (_, row) in zip(lines, table.rows, strict=True)]
        return carefully(grid, dataclasses.replace(table, rows=rows))

    with suppress(ValueError):
        columns = (columns_of_text if isinstance(source, Grid) else columns_of_frame)(source, named, options)
        return columns and read_by_kinds(columns, of_rows)  # type: ignore[return-value]
    return None


def reading(
    source: Any,
    failed_value: Any = None,
    sheet: Any = None,
    decimal: Any = None,
    encoding: Any = None,
    unit: Any = None,
    as_of: Any = None,
    covariates: Wanted | None = None,
    cause: Any = None,
    needs_causes: bool = False,
    layout: str | None = None,
    returns: str | None = None,
    warranty: float | None = None,
    gaps: bool = False,
    without: Any = (),
    usage: Any = None,
    usage_limit: float | None = None,
    **columns: Any,
) -> Reading:
    options = _options(columns, failed_value, decimal, unit, as_of, layout, gaps, without)
    if options.columns.get("age", "none").lower() != "none":
        options, warranty = options._replace(usage=_usage(options, usage, usage_limit, warranty)), None
    elif usage is not None or usage_limit is not None:
        raise InputError(
            "--usage and --usage-limit go with the ages of the running units. Name that column with --age."
        )
    named = {name.lower() for name in options.columns.values() if name.strip() != one_start_in(options)} - {"none"}
    is_file = isinstance(source, str | os.PathLike) or hasattr(type(source), "read")
    grid = _grid_of_file(source, sheet, encoding) if is_file else None
    if options.layout != "warranty" and (returns is not None or warranty is not None):
        raise InputError(f"--{'returns' if returns else 'warranty'} is for a warranty chart. Add --layout warranty.")
    if options.layout in TALLIES and (
        flags := [x for x, given in (("failed-value", failed_value), ("as-of", as_of), ("cause", cause)) if given]
    ):
        raise InputError(f"--{flags[0]} does not go with --layout {layout}. Leave it out.")
    if options.layout == "warranty":
        others = [
            *options.columns,
            *options.without,
            *(covariates or ()),
            *filter(None, [cause, failed_value, unit, as_of]),
        ]
        return _of_chart(grid or grid_of_object(source, named), returns, warranty, options.decimal, others)
    carefully = functools.partial(of_table, options, covariates or {}, cause, needs_causes)
    needs_every_row = (
        options.layout or options.without or options.columns.keys() & {"specimen", "since", "measure", "age"}
    )
    if needs_every_row or not (found := _quickly(grid or source, named, options, carefully)):
        grid = grid or grid_of_object(source, named)
        found = carefully(grid, table_of(grid, named, options.decimal == ",", options.layout == PATHS))
    idle = ["--encoding had no effect, since these data are not a text file."] * bool(
        encoding and not (grid and grid.text)
    )
    return Reading(found.record, summary_of(found), found.warnings + idle, roles=roles_of(found))


def _record_of(source: Any, family: Any = None, check: Any = None, **options: Any) -> Record:
    with located(str(source)) if isinstance(source, str | os.PathLike) else nullcontext():
        record = (found := reading(source, **options)).record
        if check is not None:
            check(record)
        if family is not None and not family.traits.real_line:
            record.refuse_negatives(family.name)
    for warning in found.all_warnings:
        warn(warning)
    return record


def read(
    source: Source,
    *,
    time: str | int | None = None,
    status: str | int | None = None,
    count: str | int | None = None,
    group: str | int | None = None,
    entry: str | int | None = None,
    lower: str | int | None = None,
    upper: str | int | None = None,
    since: str | int | date | None = None,
    until: str | int | None = None,
    as_of: str | date | None = None,
    unit: str | None = None,
    failed_value: str | float | Collection[str | float] | None = None,
    sheet: str | int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    covariates: Texts = (),
    cause: str | int | None = None,
    right_truncation: str | int | None = None,
    layout: str | None = None,
    returns: str | None = None,
    warranty: float | None = None,
    system: str | int | None = None,
    gaps: bool = False,
    failed: str | int | None = None,
    running: str | int | None = None,
    end: str | int | None = None,
    restored: str | int | None = None,
    repair_cost: str | int | None = None,
    specimen: str | int | None = None,
    without: Texts | Mapping[str, Any] = (),
    measure: str | int | None = None,
    age: str | int | None = None,
    usage: Any = None,
    usage_limit: float | None = None,
) -> Sample:
    """Read a sample from a text file, a workbook, a frame, a dict of columns, a list, or SciPy's `CensoredData`.

    The options are needed only where the data leave something open, and the error then names the one to give. A column
    that was left out but could change the answer draws a warning. Name a column by its header, by its number from 1, or
    as "none".

    Args:
        source: The data, or the path of their file.
        time: The column of times.
        status: The column that says whether each unit failed. In a table of counts, it counts those that did.
        count: The column with the number of units in each row.
        group: The column of group labels.
        entry: The column of ages at which watching began.
        lower: The column with the lower limit of the interval in which a unit failed.
        upper: The column with that interval's upper limit.
        since: The column of dates on which each life began, or one date for all.
        until: The column of dates on which each life ended.
        as_of: The date, as YYYY-MM-DD, on which a unit without an end was still running.
        unit: The unit of lives made from dates ("days" by default) or from durations ("hours" by default).
        failed_value: The status code that means "failed", or a list of them. Every other code is still running.
        sheet: A workbook's sheet, by name or by number from 1.
        decimal: "point" or "comma".
        encoding: That of a text file which is not Unicode, such as "cp1251".
        covariates: The columns that a formula will use. `fit` finds them itself in a file or frame.
        cause: The column of each failure's cause; by default, one called `cause` or `mode`.
        right_truncation: The column of ages by which the units had to fail to be on record.
        layout: "warranty" for a chart of shipments and returns; or "readout", "life-table" or "one-shot" for a table of
            the units on test and those of them that failed; or "repairs" for the ages at which a system was repaired;
            or "paths" for a column of times, and a column of measurements for each unit.
        returns: "end" reads each return as a failure at the end of its period, and not within it.
        warranty: The most periods for which a chart's lot was watched; or with `age`, the age at which cover ends.
        system: The column that says which of several repairable systems a row is of. It implies the layout "repairs".
        gaps: Whether each time is that since the system's repair before, in the order of the rows.
        failed: The column that counts the failures at each row's time, in place of a status and a count.
        running: The column that counts the units which were last seen running at that time.
        end: The column with the age or the date at which each system's record ends.
        restored: The column with the age or the date at which each outage ended. It gives the availability.
        repair_cost: The column with each repair's cost; by default, one called so. A cost of -1 ends a record.
        specimen: The column that says which unit a row is an episode or a measurement of, where a unit has several.
        without: Rows to leave out, such as "type=PM"; a list of those; or a dict from a column to its values.
        measure: The column of measurements, for a degradation model. A status then marks the censored ones.
        age: Where life is in usage, such as miles: the column with the age of each running unit that has no time.
        usage: The distribution of the usage for each unit of age in the whole fleet, such as "lognormal(7,0.5)".
        usage_limit: The usage at which cover ends, and failures are no longer seen.

    Returns:
        The sample.

    Examples:
        >>> import jaxcens as jc
        >>> jc.read([54, 187, "500+"])
        Sample(n=3, failures=2)
    """
    given = time, status, count, group, entry, lower, upper, since, until, right_truncation, system, failed, running
    columns = dict(zip(FLAGS, (*given, end, restored, repair_cost, specimen, measure, age), strict=True)) | {
        "without": without
    }
    options = {"failed_value": failed_value, "sheet": sheet, "decimal": decimal, "encoding": encoding}
    options |= {"cause": cause, "layout": layout, "returns": returns, "warranty": warranty, "gaps": gaps}
    options |= {"usage": usage, "usage_limit": usage_limit}
    wanted = dict.fromkeys(map(str, [covariates] if isinstance(covariates, str) else covariates))
    return sample_of(_record_of(source, unit=unit, as_of=as_of, covariates=wanted, **options, **columns))


def as_sample(data: Any, family: Any = None, formulas: Any = None) -> Sample:
    """Given the family or the formulas, a value that they cannot have is refused while its line is still known."""
    if isinstance(data, Sample):
        return data
    check, wanted = (formulas.check_rows, formulas.wanted) if formulas else (None, None)
    return sample_of(
        _record_of(data, family, check, covariates=wanted, needs_causes=bool(family and family.traits.causes))
    )
