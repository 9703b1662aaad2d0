"""Options, reading and printing that the commands share."""

import importlib
import inspect
import json
import re
import shlex
import sys
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Context, Option

from jaxcens.support import textfile
from jaxcens.support.errors import InputError, located
from jaxcens.support.tables import as_text, plain, printable

PLOT_SUFFIXES = (".png", ".svg", ".pdf")
_COLUMNS = (
    "time",
    "status",
    "count",
    "group",
    "entry",
    "lower",
    "upper",
    "since",
    "until",
    "cause",
    "right_truncation",
    "system",
    "gaps",
    "failed",
    "running",
    "end",
    "restored",
    "repair_cost",
    "specimen",
    "measure",
    "age",
    "without",
)
_READING = (
    *_COLUMNS,
    "as_of",
    "unit",
    "failed_value",
    "sheet",
    "decimal",
    "encoding",
    "layout",
    "returns",
    "warranty",
    "usage",
    "usage_limit",
)


def _text(metavar: str, about: str) -> Any:
    return Option(metavar=metavar, help=about, show_default=False)


def out_option(metavar: str, about: str) -> Any:
    return _text(metavar, f"{about} Repeatable.")


Json = Annotated[bool, Option("--json", help="Print strict JSON instead.")]
Seed = Annotated[int, Option(metavar="N", help="The seed for whatever is random.")]
Threads = Annotated[int | None, _text("N", "Use this many threads, not all cores.")]
Replicates = Annotated[int | None, _text("N", "Replace the file's number of replicates.")]
Resamples = Annotated[int | None, _text("N", "How many tests to simulate for the limits. Fewer are quicker.")]
PlotFile = Annotated[str | None, _text("FILE", "Also draw a plot, as .png, .svg or .pdf.")]
ReportFile = Annotated[str | None, _text("FILE.html", "Also write a self-contained report.")]
Title = Annotated[str | None, _text("TEXT", "The title of the plot and the report.")]
TimeLabel = Annotated[str | None, _text("TEXT", "What they call the time, such as hours. By default, its header.")]

Data = Annotated[str, Argument(metavar="DATA", help="A text file or workbook, or - for standard input.")]
SchemeText = Annotated[str | None, _text("S", "How the test was stopped, or how to cut the data.")]
ZeroBelow = Annotated[float | None, _text("T", "Read failures at time 0 as 'before T'.")]
Column = Annotated[str | None, _text("COLUMN", "That column's name or number, or none.")]
Limit = Annotated[str | None, _text("COLUMN", "That limit of the interval in which a unit failed.")]
Since = Annotated[str | None, _text("COLUMN", "The date on which each life began; or one YYYY-MM-DD for all.")]
Until = Annotated[str | None, _text("COLUMN", "The date on which it ended; empty if it has not.")]
AsOf = Annotated[str | None, _text("DATE", "The day, as YYYY-MM-DD, on which those were still running.")]
Unit = Annotated[str | None, _text("NAME", "For lives from dates (default days) or durations (default hours).")]
FailedValue = Annotated[list[str] | None, _text("CODE", "A status that means 'failed'. Repeatable.")]
Sheet = Annotated[str | None, _text("NAME", "A workbook's sheet.")]
Decimal = Annotated[str | None, _text("MARK", "point or comma, where the numbers leave it open.")]
Encoding = Annotated[str | None, _text("NAME", "For text that is not Unicode, such as cp1251.")]

Dist = Annotated[str, Option(metavar="FAMILY", help="A family's name, or file.py:Name, which runs that file.")]
Method = Annotated[str, Option(metavar="M", help="The estimator.")]
Fix = Annotated[list[str] | None, _text("NAME=VALUE", "Hold a parameter at a known value.")]
Share = Annotated[list[str] | None, _text("NAME", "A parameter common to all groups, causes or parts.")]
Formula = Annotated[list[str] | None, _text("FORMULA", 'Such as "life ~ arrhenius(temp,C)". One for each parameter.')]
Stress = Annotated[str | None, _text("PATH", "Such as steps(volts,levels=[10,20],changes=[5]), or ramp(...).")]
At = Annotated[list[str] | None, _text("CONDITION", "Such as volts=35,temp=85, for quantities. Repeatable.")]
Priors = Annotated[
    list[str] | None, _text("NAME=P", "A prior, such as shape=gamma(2,1). Without a name, it is for all.")
]
Order = Annotated[list[str] | None, _text("A<B", 'A known order, such as "rate[a]<rate[b]". Repeatable.')]
Repair = Annotated[str | None, _text("KIND", "For repairable systems: minimal, perfect, kijima1 or kijima2.")]
Threshold = Annotated[float | None, _text("VALUE", "The value of the measure at which a unit has failed.")]
Start = Annotated[float | None, _text("VALUE", "Its value at time 0. A process's is that reading, or else 0.")]
Errors = Annotated[str | None, _text("KIND", "The errors of a path's readings: normal or lognormal.")]
Level = Annotated[float, Option(metavar="P", help="The confidence level.")]
Side = Annotated[str, Option(metavar="S", help="lower or upper, for a one-sided limit.")]


def print_json(value: Any) -> None:
    print(json.dumps(plain(value), indent=1, allow_nan=False))


def tell(message: str) -> None:
    print(printable(message), file=sys.stderr)


def assignments(flag: str, texts: list[str] | None, example: str) -> dict[str, str]:
    """NAME=VALUE options as a dict."""
    found: dict[str, str] = {}
    for text in texts or []:
        name, value = (part.strip() for part in re.fullmatch(r"((?:\[[^\]]*\]|[^=])*)=?(.*)", text, re.DOTALL).groups())  # type: ignore[union-attr]
        if not name or not value:
            raise InputError(f"{flag} takes NAME=VALUE, such as {example}, not {text!r}.")
        if name in found:
            raise InputError(f"{flag} gives {name} twice. Remove one.")
        found[name] = value
    return found


def fixed_values(context: Context) -> dict[str, float]:
    fixed = {}
    for name, text in assignments("--fix", context.params["fix"], "shape=2").items():
        try:
            fixed[name] = float(text)
        except ValueError:
            raise InputError(f"--fix {name} takes one number, not {text!r}.") from None
    return fixed


def model_options(context: Context) -> dict[str, Any]:
    """The keywords of `fit` that the fit and predict commands share."""
    given, fixed = context.params, fixed_values(context)
    named = [
        f"*={x}" if re.fullmatch(r"\s*(flat|[jJ]effreys|[\w-]+\s*\(.*\)|[^=]*\.py:.*)\s*", x) else x
        for x in given["prior"] or ()
    ]
    prior = assignments("--prior", named, "shape=gamma(2,1)")
    same = {name: given[name] for name in ("method", "level", "side", "zero_below", "seed")}
    same |= {"repair": given.get("repair"), "order": list(given["order"] or ())}
    return {"fix": fixed, "share": list(given["share"] or ()), "prior": prior, **same, **formula_options(context)}


def formula_options(context: Context) -> dict[str, Any]:
    given = context.params
    same = {name: given[name] for name in ("stress", "threshold", "start", "errors")}
    return {"model": list(given["model"] or ()), "at": list(given["at"] or ()), **same}


def _source(context: Context) -> tuple[str, dict[str, Any]]:
    """The data's name, and the options for reading them."""
    given = context.params
    options = {key: given[key] for key in _READING}
    if "periods" in given and given["layout"] != "warranty" and not given["age"]:  # then it bears on the forecast alone
        options["warranty"] = None
    return "standard input" if given["data"] == "-" else given["data"], options


def _told(name: str, summary: str, warnings: list[str], record: Any) -> str:
    """Say what was read, and return that for a report. The report tells the story itself."""
    from jaxcens.data.story import story_of

    lines = [f"read {name}: {summary}", *(f"warning: {warning}" for warning in warnings)]
    for line in [lines[0], f"read as, for example: {story_of(record)}", *lines[1:]]:
        tell(line)
    return "\n".join(lines)


def reading_of(context: Context, formulas: Any = None, needs_causes: bool = False) -> tuple[str, Any]:
    """Return the data's name, and what the reader made of them."""
    from jaxcens.reading.read import reading

    name, options = _source(context)
    if context.params.get("scheme") and (options["system"] or options["layout"] == "repairs"):
        options["end"] = options["end"] or "none"  # the scheme says how each record ends
    with located(name):
        found = reading(
            context.params["data"], covariates=formulas and formulas.wanted, needs_causes=needs_causes, **options
        )
        if formulas:
            formulas.check_rows(found.record)
    if context.params["zero_below"] is not None and not (found.record.upper == 0).any():
        found.warnings.append("--zero-below had no effect, since no unit failed at time 0.")
    return name, found


def read_record(context: Context) -> Any:
    """The rows as they are, with their line numbers."""
    name, found = reading_of(context)
    _told(name, found.summary, found.all_warnings, found.record)
    return found.record


def read_sample(context: Context, family: Any = None, needs_causes: bool = False) -> tuple[Any, str]:
    """The sample that the command's options describe, and the lines that say what was read."""
    from jaxcens.data.sample import sample_of
    from jaxcens.formulas.formulas import formulas_for_any_family
    from jaxcens.schemes import as_scheme
    from jaxcens.schemes.levels import kind_and_terms, observed_by_levels

    given = context.params
    formulas, scheme = formulas_for_any_family(given.get("model"), given.get("stress")), given["scheme"]
    skips = scheme is not None and kind_and_terms(scheme if formulas else (scheme := as_scheme(scheme)))[1].get("skip")
    name, found = reading_of(context, formulas, needs_causes or bool(family and family.traits.causes))
    record, summary, warnings = found.record, found.summary, found.all_warnings
    with located(name):
        if family and not family.traits.real_line:
            record.refuse_negatives(family.name)
        needs_a_density = family and given["zero_below"] is None and record.value is None and not skips
        if needs_a_density and not (family.traits.has_density_at_zero or family.traits.degradation):
            record.refuse_zeros(family.name)
        if scheme is None:
            sample = sample_of(record)
        else:
            sample = observed_by_levels(scheme, record, formulas.wanted) if formulas else scheme.observe_record(record)
    if (timed := sample.exact.count.sum()) < record.count[record.is_exact].sum():
        summary += f"; the scheme sees {timed:,.0f} of the failure times"
    context.meta["time label"] = record.time_label
    if found.planned and context.meta.get("takes planned lots"):
        context.meta["planned"], warnings = found.planned, found.warnings
        summary += f"; {sum(found.planned):,} more are planned"
    return sample, _told(name, summary, warnings, record)


def check_outputs(context: Context, out_suffixes: tuple[str, ...] = (".json",), inputs: Sequence[str] = ()) -> None:
    """Before any work: each output can be written, and would not replace the input or another output."""
    given = context.params
    taken = [Path(given[name]).resolve() for name in ("data", "file", "checkpoint") if given.get(name)]
    taken += [Path(path.strip()).resolve() for path in inputs]
    for name, suffixes in (
        ("out", out_suffixes),
        ("plot", PLOT_SUFFIXES),
        ("report", (".html", ".htm")),
        ("lives", (".csv",)),
    ):
        paths = given.get(name)
        for path in [paths] if isinstance(paths, str) else dict.fromkeys(paths or ()):
            textfile.check_destination(path, suffixes)
            if Path(path).resolve() in taken:
                raise InputError(f"--{name} {path} would replace a file that this command needs. Choose another name.")
            taken.append(Path(path).resolve())
    for name, outputs in (("plot_kind", ["plot"]), ("title", ["plot", "report"]), ("time_label", ["plot", "report"])):
        is_given = given.get(name) and context.get_parameter_source(name).name != "DEFAULT"  # type: ignore[union-attr]
        if is_given and not any(map(given.get, outputs)):
            tell(f"warning: --{name.replace('_', '-')} has no effect without --{' or --'.join(outputs)}.")
    if given.get("plot") or given.get("report"):  # Matplotlib loads while the kernels compile and run
        context.meta["loading"] = threading.Thread(target=importlib.import_module, args=["matplotlib.figure"])
        context.meta["loading"].start()


def deliver(context: Context, result: Any, inputs: str = "", shown: Any = None) -> None:
    """Print the result, then write its files, so that a full disk cannot cost it.

    What is `shown` takes its place wherever people, and not programs, will read it.
    """
    given, shown = context.params, shown or result
    labels = given.get("title"), given.get("time_label") or context.meta.get("time label")
    if given["as_json"]:
        print_json(result.to_dict())
    else:
        print(as_text(shown.result_blocks()))
    try:
        sys.stdout.flush()
    finally:
        for path in given.get("out") or ():
            result.save(path) if hasattr(result, "save") else textfile.write_json(path, result.to_dict())
        if "loading" in context.meta:
            context.meta["loading"].join()
        if given.get("plot"):
            from jaxcens.plots.saving import figure_of, labelled, save

            save(labelled(figure_of(shown, given.get("plot_kind", "")), *labels), given["plot"])
        if given.get("report"):
            from jaxcens.output.report import report

            inputs = f"$ {shlex.join(['jaxcens', *context.obj])}\n\n{inputs}".strip()
            report(shown, given["report"], inputs, title=labels[0], time_label=labels[1])


def text_of(file: str) -> str:
    return "" if file == "-" else textfile.decode(textfile.read_bytes(file))[0]


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def tell_speed(what: str, total: int, seconds: dict[str, float]) -> None:
    rate = f"{total:,} replicates in {seconds['running']:.2f} s ({total / seconds['running']:,.0f} a second)"
    tell(f"{what}; {rate}, after {seconds['compiling']:.1f} s of compiling")


def _reading_options(
    time: Column = None,
    status: Column = None,
    count: Column = None,
    failed: Annotated[str | None, _text("COLUMN", "The number that failed at each row's time.")] = None,
    running: Annotated[str | None, _text("COLUMN", "The number last seen running at that time.")] = None,
    group: Column = None,
    entry: Column = None,
    lower: Limit = None,
    upper: Limit = None,
    since: Since = None,
    until: Until = None,
    cause: Annotated[str | None, _text("COLUMN", "Each failure's cause. By default, cause or mode.")] = None,
    right_truncation: Annotated[
        str | None, _text("COLUMN", "The age by which a unit had to fail to be on record.")
    ] = None,
    layout: Annotated[str | None, _text("NAME", "warranty, readout, life-table, one-shot, repairs or paths.")] = None,
    system: Annotated[str | None, _text("COLUMN", "The repairable system that each row is of.")] = None,
    gaps: Annotated[bool, Option("--gaps", help="Each time is since the system's repair before.")] = False,
    end: Annotated[str | None, _text("COLUMN", "The age or date at which a system's record ends.")] = None,
    restored: Annotated[str | None, _text("COLUMN", "The age or date at which each outage ended.")] = None,
    repair_cost: Annotated[str | None, _text("COLUMN", "Each repair's cost. By default, one called cost.")] = None,
    specimen: Annotated[str | None, _text("COLUMN", "The unit that each row is an episode or a reading of.")] = None,
    measure: Annotated[str | None, _text("COLUMN", "The measurements of wear, for a degradation model.")] = None,
    age: Annotated[str | None, _text("COLUMN", "The age of each running unit, where life is in usage.")] = None,
    usage: Annotated[str | None, _text("DIST", "The usage for each unit of age, such as lognormal(7,0.5).")] = None,
    usage_limit: Annotated[float | None, _text("U", "The usage at which cover ends.")] = None,
    without: Annotated[list[str] | None, _text("COLUMN=VALUE", "Leave out those rows. Repeatable.")] = None,
    warranty: Annotated[
        float | None, _text("AGE", "The age at which cover ends, and a chart's lot is not watched.")
    ] = None,
    returns: Annotated[str | None, _text("WHEN", "interval, or end: a return failed at its period's end.")] = None,
    as_of: AsOf = None,
    unit: Unit = None,
    failed_value: FailedValue = None,
    sheet: Sheet = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    zero_below: ZeroBelow = None,
    seed: Seed = 0,
    as_json: Json = False,
) -> None:
    """Its signature holds the options that every command with a data file has."""


def reads_data(command: Any) -> Any:
    """Add those options to a command that takes them as `**_`. They reach `read_sample` through the context."""
    own = [parameter for parameter in inspect.signature(command).parameters.values() if parameter.name != "_"]
    command.__signature__ = inspect.Signature([*own, *inspect.signature(_reading_options).parameters.values()])
    command.__annotations__ |= _reading_options.__annotations__
    return command
