"""From a table of cells to a record, for every layout but the warranty chart."""

import dataclasses
import re
from typing import Any, NamedTuple

import numpy as np

from jaxcens.data.episodes import as_episodes
from jaxcens.data.record import Record
from jaxcens.reading import cells, statuses
from jaxcens.reading.aged import aged_lifetimes, with_like_rows_merged
from jaxcens.reading.causes import with_causes
from jaxcens.reading.columns import Choice, columns_of, stray
from jaxcens.reading.counted_repairs import counted_columns, counted_record
from jaxcens.reading.covariates import Wanted, covariate_columns
from jaxcens.reading.grid import Grid
from jaxcens.reading.headers import role_of, words_of
from jaxcens.reading.layout import Table
from jaxcens.reading.lifetimes import Lifetimes, lifetimes_of
from jaxcens.reading.log_columns import Fleet, log_choice, log_columns
from jaxcens.reading.logs import log_record
from jaxcens.reading.measurements import readings_of
from jaxcens.reading.rows_left_out import LeftOut, left_out_of, with_one_start, with_rows
from jaxcens.reading.tallies import resemblance, tally_columns, tally_lifetimes
from jaxcens.reading.unused_columns import flag_with, warnings_about
from jaxcens.reading.values import Options, Values
from jaxcens.support.errors import InputError

_NO_NOUN = re.compile(r"\b(id|no|nr|num|number|name|code|tag|serial|sn)\b|num$")


class Found(NamedTuple):
    """`columns` maps each part that was read, the cause too, to its column. `filters` are those of `--without`."""

    record: Record
    values: Values
    columns: dict[str, int]
    remark: str
    warnings: list[str]
    filters: list[int]


@dataclasses.dataclass
class Reader:
    """What the user asked for. `found` gathers the columns that are read apart from those of the times."""

    options: Options
    wanted: Wanted
    cause: Any
    needs_causes: bool
    found: dict[str, int] = dataclasses.field(default_factory=dict)
    # Further fields of the record.
    fields: dict[str, Any] = dataclasses.field(default_factory=dict)

    def record_of(self, values: Values, lives: Lifetimes) -> Record:
        """Make a record of these lives, with the groups, causes and covariates of their rows."""
        chosen, (lower, upper, count, rows) = values.chosen, lives
        group = np.array(list(map(cells.as_text, values.labels("group"))), object)[rows] if "group" in chosen else None
        name = "lower" if "lower" in chosen else "time"
        record = Record.of_intervals(lower, upper, count, group, values.lines[rows], values.table.line_word, name)
        record, column = with_causes(
            record, values, rows, None if self.cause is None else str(self.cause), self.needs_causes
        )
        self.found |= {} if column is None else {"cause": column}
        return record.with_covariates(covariate_columns(values, self.wanted, rows))

    def _lifetimes(self, table: Table, explained: list[int]) -> tuple[Values, Lifetimes]:
        options = self.options
        if options.layout:
            values = Values(table, tally_columns(table, options.columns, self.wanted, options.layout), options)
            return values, tally_lifetimes(values, options.layout)
        is_told = options.columns.keys() & {"count", "failed", "running"}
        advice, is_certain = (not is_told and resemblance(table)) or ("", False)
        if is_certain:
            raise InputError(f"{advice} If not, give --count.")
        try:
            chosen = columns_of(Choice(table, options.columns, self.wanted), options.as_of is not None)
            if "end" in chosen:
                if "until" not in chosen:
                    raise InputError(
                        "--end is for a log of repairs, or for lives from dates. Add --system, or leave it out."
                    )
                chosen["withdrawn"] = chosen.pop("end")
            values = Values(table, chosen, options)
            lives, self.fields = aged_lifetimes(values, options.usage) if options.usage else (lifetimes_of(values), {})
        except InputError as error:
            raise InputError(f"{advice} If not: {error}") if advice else error from None
        values.warnings += [advice] if advice else warnings_about(values, lives, explained)
        return values, lives

    def of_lives(self, table: Table, left_out: LeftOut) -> tuple[Values, Record]:
        values, lives = self._lifetimes(with_rows(table, ~left_out.rows), left_out.columns)
        record, rows = self.record_of(values, lives), lives.rows
        if self.fields:
            return values, with_like_rows_merged(dataclasses.replace(record, **self.fields))
        if "entry" in values.chosen:
            record = record.entering_at(np.nan_to_num(values.times("entry", True), posinf=np.inf)[rows])
        if "right_truncation" in values.chosen:
            record = record.truncated_at(
                np.nan_to_num(values.times("right_truncation", True), nan=np.inf, posinf=np.inf)[rows]
            )
        record = values.with_calendar(record, rows)
        if "specimen" in values.chosen:
            labels = np.array(
                ["" if cells.is_missing(x) else cells.as_text(x) for x in values.labels("specimen")], object
            )
            record = as_episodes(record, labels[rows])
            if len(set(labels)) == len(labels):
                values.warnings.append(
                    f"--specimen had no effect, since no label in {values.name('specimen')!r} repeats."
                )
            elif joined := len(rows) - len(record.count):
                values.notes.append(f"{joined:,} rows were joined to the next of the same unit")
        return values, record

    def of_readings(self, table: Table, left_out: LeftOut) -> tuple[Values, Record]:
        if self.options.as_of is not None or str(self.cause or "none").lower() != "none":
            raise InputError("--as-of and --cause are for lives, so they cannot go with measurements. Leave them out.")
        return readings_of(with_rows(table, ~left_out.rows), self.options, self.wanted)

    def of_repairs(self, table: Table, left_out: LeftOut) -> tuple[Values, Record]:
        kept = with_rows(table, ~left_out.rows)
        if counted := counted_columns(choice := log_choice(kept, self.options, self.wanted)):
            if self.needs_causes or str(self.cause or "none").lower() != "none":
                raise InputError(
                    "repairs that are counted by interval cannot have causes. Fit each cause's rows with --without."
                )
            values, self.cause = Values(kept, counted[0], self.options), "none"
            values.warnings += [*counted[1], *_about_other_counts(values, left_out.columns)]
            return values, counted_record(values, lambda lives: self.record_of(values, lives))
        chosen, options = log_columns(choice, self.options)
        cost, shown = (
            chosen.pop("repair_cost", None),
            ~left_out.rows | _rows_that_stand_for_systems(table, chosen, left_out),
        )
        values, explained = (
            Values(with_rows(table, shown), chosen, options),
            [*left_out.columns, *[cost] * (cost is not None)],
        )
        record = log_record(values, cost, ~left_out.rows[shown], explained, lambda lives: self.record_of(values, lives))  # type: ignore[arg-type]
        if cost is not None and record.cost is not None:
            self.found["repair_cost"] = cost
        if (
            "count" in chosen
            and "time" in chosen
            and np.mean([x not in ("1", "") for x in map(statuses.code, values.cells["count"])]) > 0.5
        ):
            values.warnings.append(
                f"most rows count several repairs, and all were put at exactly that age. If they were counted over the "
                f"interval that ends there, give {flag_with('upper', values.name('time'))} in place of --time."
            )
        return values, record


def _about_other_counts(values: Values, explained: list[int]) -> list[str]:
    table, used = values.table, [*values.chosen.values(), *explained]
    others = [
        name
        for i, name in enumerate(table.header)
        if i not in used and table.codes(i) - {""} and table.whole_numbers(i) is not None
    ]
    if not others or values.chosen.keys() & {"running", "at risk", "system"} or "running" in values.named:
        return []
    return [
        f"{others[0]!r} was left out, so the counts were read as those of one system. If it counts the systems that "
        f"leave as each interval ends, give {flag_with('running', others[0])}. If it counts those that were watched, "
        "call it 'at risk'."
    ]


def _rows_that_stand_for_systems(table: Table, chosen: dict[str, int], left_out: LeftOut) -> np.ndarray:
    """Mark the rows of systems that `--without` would leave with none, unless it chooses whole systems."""
    if not left_out.rows.any():
        return left_out.rows
    fleet = Fleet(table, chosen)
    has_rows = np.bincount(fleet.place, ~left_out.rows) > 0
    is_by_system = [
        not fleet.varies(np.unique(list(map(statuses.code, table.column(i))), return_inverse=True)[1] * 1.0)
        for i in left_out.columns
    ]
    unwanted = [x for x, is_whole in zip(left_out.each, is_by_system, strict=True) if is_whole]
    return ~has_rows[fleet.place] & ~np.any(unwanted, 0)  # type: ignore[no-any-return]


def _noun_in(header: str) -> str:
    """Return what a column of labels calls its units, as "Pump" for "Pump ID". It is empty if there is no such word."""
    words = _NO_NOUN.sub("", words_of(header)).split()
    return words[0].capitalize() if len(words) == 1 and len(words[0]) > 2 else ""


def of_table(options: Options, covariates: Wanted, cause: Any, needs_causes: bool, grid: Grid, table: Table) -> Found:
    wanted = dict(covariates)
    if "group" in wanted and ("group" in options.columns or "group" in map(role_of, table.header)):
        del wanted["group"]  # the groups' labels serve as that covariate
    if not table.rows:
        raise InputError("there are no rows of data below the header.")
    for line, row in table.rows:
        if len(row) > len(table.header) and (extra := [cell for cell in row[len(table.header) :] if cell != ""]):
            raise stray(table, line, extra[0])
    reader, left_out = Reader(options, wanted, cause, needs_causes), left_out_of(table, options.without)
    read = reader.of_repairs if options.layout == "repairs" else reader.of_lives
    values, record = (reader.of_readings if options.are_readings else read)(with_one_start(table, options), left_out)
    values.notes += left_out.notes
    warnings = [*grid.warnings, *left_out.warnings, *values.warnings, *record.warnings_about_labels()]
    if options.as_of is not None and not record.is_running.any():
        warnings.append(
            "--as-of had no effect, since every unit has failed. Leave the end empty for each that still runs."
        )
    levels = [x for _, own in (record.covariates.labels if record.covariates else ()) for x in own]
    if grid.guessed and not all(label.isascii() for label in [*record.labels, *record.causes, *levels]):
        warnings.append(
            f"the {'group ' * bool(record.labels)}labels were read as {grid.guessed}. "
            "If they look wrong, give --encoding."
        )
    nouns = [_noun_in(values.name(part)) for part in ("system", "specimen") if part in values.chosen]
    record = dataclasses.replace(record, time_label=values.time_label, unit_noun="".join(nouns))
    remark = f"taken to be {grid.guessed}; --encoding sets another" if grid.guessed else grid.remark
    return Found(record, values, values.chosen | reader.found, remark, warnings, left_out.columns)
