"""`report`: one self-contained HTML page with a result's inputs, tables, plots, warnings and versions."""

import base64
import html
import io
import os
import platform
from importlib.metadata import version
from typing import Any

from jaxcens.checks.comparison import Comparison
from jaxcens.data.causes import written_causes
from jaxcens.data.covariates import written
from jaxcens.data.record import Record
from jaxcens.data.repairs import histories_of
from jaxcens.data.sample import is_by_levels, record_of, source_of
from jaxcens.fitting.result import Fit
from jaxcens.planning.result import Plan
from jaxcens.studies.result import Study
from jaxcens.support import textfile
from jaxcens.support.errors import InputError
from jaxcens.support.tables import Facts, Heading, Table, as_html
from jaxcens.support.version import __version__

_MOST_ROWS = 500
_TITLES = {
    Fit: "Life data fit",
    Comparison: "Comparison of lifetime families",
    Study: "Simulation study",
    Plan: "Test plan",
}
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1a1a1a; max-width: 70em; margin: 2em auto; padding: 0 1em }
h2 { border-bottom: 1px solid #ccc; margin-top: 1.6em }
table { border-collapse: collapse; margin: .8em 0; display: block; overflow-x: auto;
  font-variant-numeric: tabular-nums }
th, td { padding: .2em .7em }
th { border-bottom: 1px solid #555 }
tbody tr:nth-child(even) { background: #f3f5f7 }
img { max-width: 100% }
img.half { width: 49%; min-width: 22em; vertical-align: top }
pre { background: #f3f5f7; padding: .8em; overflow-x: auto }
.warnings p { background: #fff4d6; border-left: 4px solid #e69f00; padding: .5em .8em }
"""


def _pictures(result: Any) -> str:
    from jaxcens.plots.saving import figures_of

    tags = []
    for name, figure in figures_of(result).items():
        picture = io.BytesIO()
        figure.savefig(picture, format="png", dpi=150)
        encoded, size = base64.b64encode(picture.getvalue()).decode(), "half" if figure.get_figwidth() < 8 else "full"
        tags.append(f'<img class="{size}" alt="{name} plot" src="data:image/png;base64,{encoded}">')
    return "\n".join(tags)


def _repair_blocks(record: Record) -> list[Any]:
    start, end, repairs, is_timed, _ = histories_of(record)
    names = record.systems or list(map(str, range(1, len(start) + 1)))
    lines = [
        [names[i], f"{start[i]:.10g}", f"{end[i]:.10g}" + " (last repair)" * (not is_timed[i]), f"{repairs[i]:,}"]
        for i in range(min(len(start), _MOST_ROWS))
    ]
    more = [f"And {len(start) - _MOST_ROWS:,} more systems."] * (len(start) > _MOST_ROWS)
    return [Heading("Systems, as fitted"), Table(["system", "watched from", "to", "repairs"], lines), *more]


def _data_blocks(result: Fit | Comparison) -> list[Any]:
    record = record_of(result.sample)
    if record.system is not None:
        return _repair_blocks(
            (isinstance(result, Fit) and result.solution.source) or source_of(result.sample) or record
        )
    covariates = list(record.covariates.values) if record.covariates else []
    record = record.ungrouped() if is_by_levels(result.sample) else record
    shown, lines = record.take(slice(_MOST_ROWS)), []  # type: ignore[arg-type]
    for i, (lower, upper) in enumerate(zip(shown.lower, shown.upper, strict=True)):
        fate = "failed" if lower == upper else "censored" if upper == float("inf") else "failed by"
        if fate == "failed by" and lower not in (0, -float("inf")):
            fate = f"failed after {lower:.10g}, by"
        extra = ([f"{shown.entry[i]:.10g}"] if shown.entry is not None else []) + [*record.labels[shown.group[i] :][:1]]
        extra += [f"{shown.right_truncation[i]:.10g}"] if shown.right_truncation is not None else []
        extra += (
            [written_causes(shown.cause[i], shown.causes) * (fate != "censored")] if shown.cause is not None else []
        )
        extra += map(written, shown.covariates.row(i).values() if shown.covariates else ())
        lines.append([fate, f"{lower if fate == 'censored' else upper:.10g}", f"{shown.count[i]:,.0f}", *extra])
    header = [
        "",
        "time",
        "count",
        *["entry"] * (record.entry is not None),
        *["group"] * bool(record.labels),
        *["right truncation"] * (record.right_truncation is not None),
        *["cause"] * (record.cause is not None),
        *covariates,
    ]
    more = (
        [f"These are the first {_MOST_ROWS} of {len(record.count):,} rows."] if len(record.count) > _MOST_ROWS else []
    )
    return [Heading("Data, as fitted"), Table(header, lines), *more]


def report(result: Fit | Comparison | Study | Plan, path: str | os.PathLike[str], inputs: str = "") -> None:
    """Write a result as one self-contained HTML page, with its warnings, tables and plots.

    Args:
        result: A fit, a comparison, a study or a plan.
        path: The file to write.
        inputs: Text to show with it, such as a study file.

    Examples:
        >>> import os, tempfile, jaxcens as jc
        >>> plan = jc.plan(demonstration={"reliability": 0.9, "time": 100, "confidence": 0.9})
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     jc.report(plan, f"{folder}/plan.html")
        ...     os.listdir(folder)
        ['plan.html']
    """
    if type(result) not in _TITLES:
        raise InputError(f"a report is of a fit, a comparison, a study or a plan, not of a {type(result).__name__}.")
    textfile.check_writable(path)
    document = result.to_dict()
    versions = {
        "jaxcens": __version__,
        **{name: version(name) for name in ("jax", "numpy", "scipy", "numpyro")},
    }
    sections = {
        "Warnings": document.get("warnings") and f'<div class="warnings">{as_html(document["warnings"])}</div>',
        "Results": as_html(result.result_blocks()),
        "Plots": _pictures(result),
        "Inputs": (inputs and f"<pre>{html.escape(inputs)}</pre>")
        + as_html(_data_blocks(result) if isinstance(result, Fit | Comparison) else []),
        "Versions and seed": as_html(
            [Facts({**versions, "Python": platform.python_version(), "seed": str(document["seed"])})]
        ),
    }
    title = _TITLES[type(result)]
    with textfile.atomic_file(path) as file:
        file.write(
            f'<!doctype html>\n<html lang="en">\n<head><meta charset="utf-8"><title>{title}</title>\n'
            f'<meta name="viewport" content="width=device-width, initial-scale=1"><style>{_STYLE}</style></head>\n'
            f"<body>\n<h1>{title}</h1>\n"
            + "".join(f"<h2>{heading}</h2>\n{content}\n" for heading, content in sections.items() if content)
            + "</body>\n</html>\n"
        )
