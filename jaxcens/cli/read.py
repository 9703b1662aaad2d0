import inspect
import sys
from typing import Any

from typer import Context

from jaxcens.cli import common
from jaxcens.cli.fit import fit
from jaxcens.support.tables import Heading, Table, as_text

_MOST_ROWS = 12


def _first_rows(record: Any) -> list[dict[str, Any]]:
    """Return the first rows as they were understood. Those of systems are in the order of their histories."""
    from jaxcens.data.causes import written_causes
    from jaxcens.data.repairs import in_history_order

    is_log = record.system is not None
    shown, rows = (in_history_order(record) if is_log else record).take(slice(_MOST_ROWS)), []  # type: ignore[arg-type]
    for i, (lower, upper) in enumerate(zip(shown.lower, shown.upper, strict=True)):
        is_running = upper == float("inf")
        row: dict[str, Any] = {} if shown.lines is None else {shown.line_word: int(shown.lines[i])}
        for name, labels in (("system", shown.systems), ("specimen", shown.specimens)):
            if labels:
                row[name] = labels[int(getattr(shown, name)[i]) - 1]
        if shown.value is not None:
            side = ("", "above ", "below ")[0 if shown.side is None else int(shown.side[i])]
            row |= {"age": lower, "reading": shown.value[i], "censored": side.strip() or None}
            rows.append(
                row
                | {
                    f"{x} " if x in row else x: y
                    for x, y in (shown.covariates.row(i) if shown.covariates else {}).items()
                }
            )
            continue
        words = ("repair", "end of watching") if is_log else ("failure", "still running")
        row |= {"event": words[int(is_running)], "after": lower if lower < upper and not is_running else None}
        row |= {"age": lower if is_running else upper, "count": int(shown.count[i])}
        row |= {"group": shown.labels[shown.group[i]]} if shown.labels else {}
        optional = ("entry", "right_truncation", "cost", "downtime")
        row |= {name: own[i] for name in optional if (own := getattr(shown, name)) is not None}
        if shown.cause is not None:
            row["cause"] = None if is_running else written_causes(shown.cause[i], shown.causes)
        covariates = shown.covariates.row(i) if shown.covariates else {}
        rows.append(row | {f"{name} " if name in row else name: x for name, x in covariates.items()})
    return rows


def read(context: Context, **_: Any) -> None:
    """Show how a data file is read, and fit nothing.

    It takes the flags of fit, so that you can try them here first. It shows what each column was taken for, the first
    rows as they were understood, and one unit's history.

    \b
    Examples:
      jaxcens read data.csv
      jaxcens read log.csv --system Pump --as-of 2026-06-30 --without type=PM
    """
    from jaxcens.data.story import story_of

    given, formulas = context.params, None
    if given["model"] or given["stress"]:
        from jaxcens.formulas.formulas import formulas_for_any_family

        formulas = formulas_for_any_family(given["model"], given["stress"])
    name, found = common.reading_of(context, formulas, "competing" in given["dist"].lower())
    rows, story, warnings = _first_rows(found.record), story_of(found.record), found.all_warnings
    warnings += [
        f"--{x} has no effect, since read writes no file." for x in ("out", "plot", "report", "lives") if given[x]
    ]
    if given["as_json"]:
        told = {"summary": found.summary, "columns": found.roles, "story": story}
        common.print_json(told | {"first_rows": rows, "warnings": warnings})
    else:
        header = [key for key in rows[0] if any(row[key] is not None for row in rows)]
        lines = [
            [f"{x:.7g}" if isinstance(x := row[key], float) else "" if x is None else str(x) for key in header]
            for row in rows
        ]
        total = len(found.record.count)
        blocks = [
            Heading(f"{name}: {found.summary}"),
            *([Table(["column", "read as"], list(found.roles.items()), left=2)] if found.roles else ()),
            Table(header, lines),
            f"These are the first {len(rows)} of {total:,} rows. " * (total > len(rows)) + story,
        ]
        print(as_text(blocks))
    sys.stdout.flush()
    for warning in warnings:
        common.tell(f"warning: {warning}")


read.__signature__, read.__annotations__ = inspect.signature(fit), fit.__annotations__  # type: ignore[attr-defined]
