"""`report`: one self-contained HTML page with a result's conclusion, plots, tables, inputs and versions."""

import html
import io
import os
import platform
import re
from importlib.metadata import version
from typing import Any

import numpy as np

from jaxcens.checks.comparison import Comparison
from jaxcens.checks.curve import Curves
from jaxcens.data.causes import written_causes
from jaxcens.data.covariates import written
from jaxcens.data.observed import Observed
from jaxcens.data.readings import specimen_label
from jaxcens.data.record import Record
from jaxcens.data.repairs import histories_of
from jaxcens.data.sample import has_readings, has_repairs, is_by_levels
from jaxcens.data.story import story_of
from jaxcens.evaluation.result import Evaluation
from jaxcens.fitting.few_failures import with_limits_that_hold
from jaxcens.fitting.result import Fit
from jaxcens.output.conclusions import conclusion
from jaxcens.output.plain_words import in_plain_words
from jaxcens.planning.prediction_result import Prediction
from jaxcens.planning.result import Plan
from jaxcens.runtime.parallel import on_threads
from jaxcens.studies.result import Study
from jaxcens.support import textfile
from jaxcens.support.errors import InputError
from jaxcens.support.tables import Facts, Heading, Table, as_html, printable
from jaxcens.support.units import unit_in
from jaxcens.support.version import __version__

_MOST_ROWS = 500
_WIDE, _FEW_ENTRIES = 8, 3
_TITLES = {
    Fit: "Life data fit",
    Comparison: "Comparison of lifetime families",
    Prediction: "Forecast of failures",
    Study: "Simulation study",
    Plan: "Test plan",
    Evaluation: "Evaluation of life",
    Curves: "What the data show, without a model",
}
_STYLE = """
body { font: 16px/1.45 system-ui, sans-serif; color: #1a1a1a; max-width: 66em; margin: 2em auto; padding: 0 1em }
h1, h3, p { overflow-wrap: anywhere }
h2 { border-bottom: 1px solid #ccc; margin-top: 1.6em }
p { max-width: 46em }
table { border-collapse: collapse; margin: .8em 0; display: block; overflow-x: auto; font-size: 15px;
  font-variant-numeric: tabular-nums }
th, td { padding: .2em .7em }
td[style*=right] { white-space: nowrap }
th { border-bottom: 1px solid #555 }
tbody tr:nth-child(even) { background: #f3f5f7 }
figure { display: inline-block; margin: .5em 0; width: 32em; max-width: 100%; vertical-align: top; overflow-x: auto }
figure.main { width: 38em }
figure.wide { width: 100% }
figure svg { width: 100%; height: auto }
figure.wide svg { min-width: 44em }
pre { background: #f3f5f7; padding: .8em; white-space: pre-wrap; overflow-wrap: anywhere }
.warnings p { background: #fff4d6; border-left: 4px solid #e69f00; padding: .5em .8em }
@media (max-width: 36em) { body { padding: 0 .5em } table { font-size: 13px } th, td { padding: .2em .35em } }
@media print {
  body { font-size: 10.5pt; margin: 0; max-width: none }
  table { display: table; font-size: 8.5pt }
  th, td { padding: .15em .4em }
  figure { width: 49% }
  figure.main { width: 65% }
  figure.wide svg { min-width: 0 }
  figure, table, tr { break-inside: avoid }
  h2, h3 { break-after: avoid }
}
"""
# Text stays text, so that it can take the page's font.
_FOR_A_PAGE = {"svg.fonttype": "none", "font.size": 12, "axes.titlesize": 13}


def _picture(name: str, figure: Any, is_main: bool) -> str:
    import matplotlib

    legends = [ax.get_legend() for ax in figure.axes]
    if figure.get_figwidth() < _WIDE and all(not x or len(x.get_texts()) <= _FEW_ENTRIES for x in legends):
        figure.set_size_inches(0.85 * figure.get_size_inches())  # so that its text is larger once it is scaled
    with matplotlib.rc_context({"svg.hashsalt": name}):
        figure.savefig(
            drawn := io.StringIO(), format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type"))
        )
    svg = drawn.getvalue()
    # Only within tags: a user's text has its brackets escaped, and must stay as it is.
    svg = re.sub(r"<text [^>]*>", lambda tag: _in_the_pages_font(tag[0]), svg[svg.index("<svg") :])
    svg = re.sub(r'<g id="[^"]*"', "<g", re.sub(r"<style.*?</style>", "", svg, flags=re.DOTALL))
    size = "wide" if figure.get_figwidth() >= _WIDE else "main" if is_main else "half"
    return f'<figure class="{size}" role="img" aria-label="{name} plot" style="stroke-linejoin: round">{svg}</figure>'


def _in_the_pages_font(tag: str) -> str:
    tag = re.sub(
        r"font: (?:(\d{3}) )?([\d.]+px)[^;\"]*", lambda x: f"font-weight: {x[1] or 400}; font-size: {x[2]}", tag
    )
    return re.sub(r"font-family: [^;\"]*;?", "", tag)


def _pictures(result: Any, time_label: str | None, most: int | None = None) -> list[str]:
    import matplotlib

    from jaxcens.plots.lettering import without_warnings_of_letters
    from jaxcens.plots.saving import figures_of, labelled

    with without_warnings_of_letters(), matplotlib.rc_context(_FOR_A_PAGE):  # type: ignore[arg-type]
        figures = figures_of(result, most).items()
        return [_picture(name, labelled(x, None, time_label), not i) for i, (name, x) in enumerate(figures)]


def _repair_blocks(record: Record, story: str) -> list[Any]:
    start, end, repairs, is_timed, _ = histories_of(record)
    names = record.systems or list(map(str, range(1, len(start) + 1)))
    lines = [
        [
            names[i],
            f"{start[i]:.10g}",
            f"{end[i]:.10g}" + " (last repair)" * (not is_timed[i]),
            f"{repairs[i]:,}" * bool(np.all(record.system)),
        ]
        for i in range(min(len(start), _MOST_ROWS))
    ]
    more = [f"And {len(start) - _MOST_ROWS:,} more systems."] * (len(start) > _MOST_ROWS)
    return [Heading("Systems, as fitted"), story, Table(["system", "watched from", "to", "repairs"], lines), *more]


def _reading_blocks(record: Record, story: str) -> list[Any]:
    shown: Any = record.take(slice(_MOST_ROWS))  # type: ignore[arg-type]
    columns: dict[str, Any] = (
        {} if shown.specimen is None else {"unit": [specimen_label(shown, x) for x in shown.specimen]}
    )
    sides = np.zeros(len(shown.count), int) if shown.side is None else shown.side.astype(int)
    columns["time"] = [f"{x:.10g}" for x in shown.lower]
    columns["reading"] = [
        f"{('', 'above ', 'below ')[side]}{x:.10g}" for side, x in zip(sides, shown.value, strict=True)
    ]
    columns |= {"count": [f"{x:,.0f}" for x in shown.count]} if (shown.count != 1).any() else {}
    columns |= {"group": [shown.labels[g] for g in shown.group]} if any(shown.labels) else {}
    for name in shown.covariates.values if shown.covariates else ():
        columns.setdefault(name, [written(shown.covariates.row(i)[name]) for i in range(len(sides))])
    more = [f"These are the first {_MOST_ROWS} of {len(record.count):,} rows."] * (len(record.count) > _MOST_ROWS)
    return [
        Heading("Readings, as fitted"),
        story,
        Table(list(columns), list(zip(*columns.values(), strict=True))),
        *more,
    ]


def _data_blocks(observed: Observed) -> list[Any]:
    record = observed.record
    story = story_of(observed.source or (record.ungrouped() if is_by_levels(observed.sample) else record))
    if record.system is not None:
        return _repair_blocks(observed.as_given, story)
    if record.value is not None:
        return _reading_blocks(observed.as_given, story)
    covariates = list(record.covariates.values) if record.covariates else []
    record = record.ungrouped() if is_by_levels(observed.sample) else record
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
    return [Heading("Data, as fitted"), story, Table(header, lines), *more]


def _fit_of(result: Any) -> Any:
    """Return the fit that has the result's data, if there is one."""
    if isinstance(result, Comparison):
        return next(iter(result.fits.values()))
    return result.fit if isinstance(result, Prediction) else result if isinstance(result, Fit) else None


def _title(result: Any) -> str:
    if isinstance(result, Prediction):
        return f"Forecast of {result.noun}" if result.is_forecast else "Predictions"
    if isinstance(result, Fit | Comparison) and (has_readings(result.sample) or has_repairs(result.sample)):
        what = "degradation" if has_readings(result.sample) else "repairs"
        return f"{'Fit of a model' if isinstance(result, Fit) else 'Comparison of models'} of {what}"
    return _TITLES[type(result)]


def _results(result: Any) -> Any:
    return result.result_blocks(is_rounded=True) if isinstance(result, Fit | Evaluation) else result.result_blocks()


def _as_html(blocks: list[Any]) -> str:
    return as_html(map(in_plain_words, blocks))


def report(
    result: Fit | Comparison | Prediction | Study | Plan | Evaluation | Curves,
    path: str | os.PathLike[str],
    inputs: str = "",
    *,
    title: str | None = None,
    time_label: str | None = None,
) -> None:
    """Write a result as one self-contained HTML page: its conclusion and what to doubt, then its plots and tables.

    Args:
        result: A fit, a comparison, a prediction, a study, a plan, an evaluation or curves.
        path: The file to write.
        inputs: Text to show with it, such as a study file.
        title: The page's title.
        time_label: What to call the time, such as "hours". By default it is the header of the data's column.

    Examples:
        >>> import os, tempfile, jaxcens as jc
        >>> plan = jc.plan(demonstration={"reliability": 0.9, "time": 100, "confidence": 0.9})
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     jc.report(plan, f"{folder}/plan.html", title="Pump qualification", time_label="hours")
        ...     os.listdir(folder)
        ['plan.html']
    """
    if type(result) not in _TITLES:
        raise InputError(
            "a report is of a fit, a comparison, a prediction, a study, a plan, an evaluation or curves, not of a "
            f"{type(result).__name__}."
        )
    textfile.check_writable(path)
    fit, document = _fit_of(result), result.to_dict()
    observed = Observed.of(result.sample) if isinstance(result, Curves) else fit and fit.solution.observed
    time_label = time_label or (
        observed.source.time_label if observed and observed.source else document.get("time_label")
    )
    time_label = time_label or (fit and fit.solution.time_label)
    title = html.escape(printable(title or _title(result)))
    is_prediction = isinstance(result, Prediction)
    fit = with_limits_that_hold(fit) if fit and is_prediction else fit
    jobs = [
        lambda: conclusion(result, unit_in(time_label)),
        lambda: (_pictures(result, time_label), _pictures(fit, time_label, 1) if fit and is_prediction else []),
    ]
    (findings, doubts), (pictures, behind) = on_threads(lambda job: job(), jobs)
    if time_label and not unit_in(time_label) and time_label.lower() not in ("time", "t", "age"):
        findings.append(f"Times are in the units of {time_label!r}.")
    versions = {"jaxcens": __version__, **{name: version(name) for name in ("jax", "numpy", "scipy", "numpyro")}}
    seed = fit.solution.batch.seed if isinstance(fit, Fit) else document.get("seed", "")
    sections = {
        "Conclusion": _as_html(findings),
        "What to doubt": doubts and f'<div class="warnings">{_as_html(doubts)}</div>',
        "": "".join(pictures[:1]),
        "Results": _as_html(_results(result)),
        "The fit that it rests on": _as_html(_results(fit)) + "".join(behind) if fit and is_prediction else "",
        "More plots": "\n".join(pictures[1:]),
        "Inputs": (inputs and f"<pre>{html.escape(inputs)}</pre>")
        + as_html(_data_blocks(observed) if observed else []),
        "Versions and seed": as_html(
            [Facts(versions | {"Python": platform.python_version()} | ({"seed": str(seed)} if seed != "" else {}))]
        ),
    }
    with textfile.atomic_file(path) as file:
        file.write(
            f'<!doctype html>\n<html lang="en">\n<head><meta charset="utf-8"><title>{title}</title>\n'
            f'<meta name="viewport" content="width=device-width, initial-scale=1"><style>{_STYLE}</style></head>\n'
            f"<body>\n<h1>{title}</h1>\n"
            + "".join(f"{name and f'<h2>{name}</h2>'}\n{content}\n" for name, content in sections.items() if content)
            + "</body>\n</html>\n"
        )
