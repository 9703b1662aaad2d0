"""Reading data in the forms that people keep them in. What cannot be read with certainty is an error."""

import dataclasses
import functools
import os
from collections.abc import Callable, Collection, Mapping
from contextlib import nullcontext, suppress
from datetime import date
from typing import IO, TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from jaxcens.data.record import Record
from jaxcens.data.repairs import as_repairs
from jaxcens.data.sample import Sample, sample_of
from jaxcens.reading import cells, dates
from jaxcens.reading.causes import with_causes
from jaxcens.reading.columns import COVARIATE, FLAGS, columns_of, stray
from jaxcens.reading.covariates import Wanted, covariate_columns
from jaxcens.reading.frames import grid_of_object
from jaxcens.reading.grid import Grid, check_size
from jaxcens.reading.headers import plain_name, role_of
from jaxcens.reading.layout import Table, table_of
from jaxcens.reading.lifetimes import Lifetimes, lifetimes_of
from jaxcens.reading.long_tables import read_by_kinds
from jaxcens.reading.tallies import TALLIES, resemblance, tally_columns, tally_lifetimes
from jaxcens.reading.unused_columns import warnings_about
from jaxcens.reading.values import Options, Values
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

    @property
    def all_warnings(self) -> list[str]:
        """With one about the planned lots, for a caller that has no use for them."""
        listed = ",".join(map(str, self.planned))
        left_out = (
            f"the lots after the chart's last period were left out. A forecast takes them as --shipments {listed}."
        )
        return self.warnings + [left_out] * bool(self.planned)


class _Found(NamedTuple):
    """`columns` maps each part that was read, the cause too, to its column."""

    record: Record
    values: Values
    columns: dict[str, int]
    remark: str
    warnings: list[str]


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
    named: dict[str, Any], failed_value: Any, decimal: Any, unit: Any, as_of: Any, layout: Any, gaps: bool
) -> Options:
    if gaps or str(named.get("system") or "none").lower() != "none":
        if layout not in (None, "repairs"):
            raise InputError(
                f"--{'gaps' if gaps else 'system'} is for repairs, so it cannot go with --layout {layout}."
            )
        layout = "repairs"
    several = isinstance(failed_value, list | tuple | set | frozenset | np.ndarray)
    if unit is not None:
        unit = str(unit).strip().lower().removesuffix("s") + "s"
        look_up("unit", unit, dates.SECONDS_IN)
    return Options(
        {flag: str(named[flag]) for flag in FLAGS if named.get(flag) is not None},
        tuple(failed_value) if several else () if failed_value is None else (failed_value,),
        decimal and look_up("decimal mark", decimal, _DECIMALS),
        unit,
        None if as_of is None else dates.as_of_moment(as_of),
        layout and look_up("layout", layout, {name: name for name in ("warranty", "repairs", *TALLIES)}),
        bool(gaps),
    )


def _summary(found: _Found) -> str:
    record, values, chosen, remark, _ = found
    table = values.table

    def called(i: int) -> str:
        return repr(table.header[i]) if table.header[i] else f"column {i + 1}"

    parts_of = ((part.removeprefix(COVARIATE), i) for part, i in chosen.items())
    used = ", ".join(part if table.header[i] == part else f"{part} = {called(i)}" for part, i in parts_of)
    unused = (i for i, name in enumerate(table.header) if i not in chosen.values() and (name or table.codes(i) != {""}))
    ignored, running = ", ".join(map(called, unused)), int(record.count[record.is_running].sum())
    parts = [
        remark,
        used,
        ignored and f"ignored {ignored}",
        *values.notes,
        table.comments and f"skipped {table.comments} comment rows",
    ]
    counts = f"{record.units - running:,} failed, {running:,} censored"
    if systems := len(record.systems):
        counts = f"{record.units - running:,} repairs of {systems:,} system{'s' * (systems > 1)}"
        counts += f"; {systems - running:,} without an end, so watched to the last repair" * (running < systems)
    return "; ".join(part for part in [*parts, counts] if part)


def _of_chart(grid: Grid, returns: Any, warranty: Any, decimal: str | None, others: list[Any]) -> Reading:
    look_up("reading of returns", returns := returns or RETURNS[0], dict.fromkeys(RETURNS))
    if others:
        raise InputError(
            "a warranty chart has its own columns, and its times are in periods. Leave out the other options."
        )
    return Reading(
        *warranty_record(grid, decimal, returns, np.inf if warranty is None else positive_number("warranty", warranty))
    )


def _lifetimes(table: Table, options: Options, wanted: Wanted) -> tuple[Values, Lifetimes]:
    if options.layout == "repairs":
        asked = dict(options.columns)
        if len(named := [x for x in table.header if plain_name(x) == "system"]) == 1:
            asked.setdefault("system", named[0])
        values = Values(table, columns_of(table, asked, options.as_of is not None, wanted), options)
        values.warnings += warnings_about(values, lives := lifetimes_of(values))
        return values, lives
    if options.layout:
        values = Values(table, tally_columns(table, options.columns, wanted, options.layout), options)
        return values, tally_lifetimes(values, options.layout)
    is_told = options.columns.keys() & {"count", "failed", "running"}
    advice, is_certain = (not is_told and resemblance(table)) or ("", False)
    if is_certain:
        raise InputError(f"{advice} If not, give --count.")
    try:
        values = Values(table, columns_of(table, options.columns, options.as_of is not None, wanted), options)
        lives = lifetimes_of(values)
    except InputError as error:
        raise InputError(f"{advice} If not: {error}") if advice else error from None
    values.warnings += [advice] if advice else warnings_about(values, lives)
    return values, lives


def _systems(values: Values) -> np.ndarray:
    return np.array(["" if cells.is_missing(x) else cells.as_text(x) for x in values.labels("system")], object)


def _of_table(options: Options, covariates: Wanted, cause: Any, needs_causes: bool, grid: Grid, table: Table) -> _Found:
    wanted = dict(covariates)
    if "group" in wanted and ("group" in options.columns or "group" in map(role_of, table.header)):
        del wanted["group"]  # the groups' labels serve as that covariate
    if not table.rows:
        raise InputError("there are no rows of data below the header.")
    for line, row in table.rows:
        if len(row) > len(table.header) and (extra := [cell for cell in row[len(table.header) :] if cell != ""]):
            raise stray(table, line, extra[0])
    values, lives = _lifetimes(table, options, wanted)
    chosen, (lower, upper, count, rows) = values.chosen, lives
    group = np.array(list(map(cells.as_text, values.labels("group"))), object)[rows] if "group" in chosen else None
    record = Record.of_intervals(
        lower, upper, count, group, values.lines[rows], table.line_word, "lower" if "lower" in chosen else "time"
    )
    record, cause_column = with_causes(record, values, rows, None if cause is None else str(cause), needs_causes)
    if "entry" in chosen:
        entry = np.nan_to_num(values.times("entry", True), posinf=np.inf)[rows]
        record = dataclasses.replace(record, entry=entry) if options.layout == "repairs" else record.entering_at(entry)
    if "right_truncation" in chosen:
        record = record.truncated_at(
            np.nan_to_num(values.times("right_truncation", True), nan=np.inf, posinf=np.inf)[rows]
        )
    record = values.with_calendar(record.with_covariates(covariate_columns(values, wanted, rows)), rows)
    if options.layout == "repairs":
        record = as_repairs(record, _systems(values)[rows] if "system" in chosen else None, options.gaps)
    warnings = [*grid.warnings, *values.warnings, *record.warnings_about_labels()]
    levels = [x for _, own in (record.covariates.labels if record.covariates else ()) for x in own]
    if grid.guessed and not all(label.isascii() for label in [*record.labels, *record.causes, *levels]):
        warnings.append(
            f"the {'group ' * bool(record.labels)}labels were read as {grid.guessed}. "
            "If they look wrong, give --encoding."
        )
    remark = f"taken to be {grid.guessed}; --encoding sets another" if grid.guessed else grid.remark
    return _Found(record, values, chosen | ({} if cause_column is None else {"cause": cause_column}), remark, warnings)


def _quickly(source: Any, named: Collection[str], options: Options, of_table: Callable[..., _Found]) -> _Found | None:
    """For a long table of plain columns. Whatever goes wrong is left for the careful reader to explain."""

    def of_rows(grid: Grid, lines: np.ndarray) -> _Found | None:
        table = table_of(grid, named, options.decimal == ",")
        if len(table.rows) != len(lines):
            return None
        rows = [(int(line), row) for line, (_, row) in zip(lines, table.rows, strict=True)]
        return of_table(grid, dataclasses.replace(table, rows=rows))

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
    **columns: Any,
) -> Reading:
    options = _options(columns, failed_value, decimal, unit, as_of, layout, gaps)
    named = {name.lower() for name in options.columns.values()} - {"none"}
    is_file = isinstance(source, str | os.PathLike) or hasattr(type(source), "read")
    grid = _grid_of_file(source, sheet, encoding) if is_file else None
    if options.layout != "warranty" and (returns is not None or warranty is not None):
        raise InputError(f"--{'returns' if returns else 'warranty'} is for a warranty chart. Add --layout warranty.")
    if options.layout in TALLIES and (
        flags := [x for x, given in (("failed-value", failed_value), ("as-of", as_of), ("cause", cause)) if given]
    ):
        raise InputError(f"--{flags[0]} does not go with --layout {layout}. Leave it out.")
    if options.layout == "warranty":
        others = [*options.columns, *(covariates or ()), *filter(None, [cause, failed_value, unit, as_of])]
        return _of_chart(grid or grid_of_object(source, named), returns, warranty, options.decimal, others)
    of_table = functools.partial(_of_table, options, covariates or {}, cause, needs_causes)
    if options.layout or not (found := _quickly(grid or source, named, options, of_table)):
        grid = grid or grid_of_object(source, named)
        found = of_table(grid, table_of(grid, named, options.decimal == ","))
    return Reading(
        dataclasses.replace(found.record, time_label=found.values.time_label), _summary(found), found.warnings
    )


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
    since: str | int | None = None,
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
        since: The column of dates on which each life began.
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
            the units on test and those of them that failed; or "repairs" for the ages at which a system was repaired.
        returns: "end" reads each return as a failure at the end of its period, and not within it.
        warranty: The most periods for which a chart's lot was watched.
        system: The column that says which of several repairable systems a row is of. It implies the layout "repairs".
        gaps: Whether each time is that since the system's repair before, in the order of the rows.
        failed: The column that counts the failures at each row's time, in place of a status and a count.
        running: The column that counts the units which were last seen running at that time.

    Returns:
        The sample.

    Examples:
        >>> import jaxcens as jc
        >>> jc.read([54, 187, "500+"])
        Sample(n=3, failures=2)
    """
    columns = dict(
        zip(
            FLAGS,
            (time, status, count, group, entry, lower, upper, since, until, right_truncation, system, failed, running),
            strict=True,
        )
    )
    options = {"failed_value": failed_value, "sheet": sheet, "decimal": decimal, "encoding": encoding}
    options |= {"cause": cause, "layout": layout, "returns": returns, "warranty": warranty, "gaps": gaps}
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
