import re
from typing import Annotated

from typer import Argument, Context, Option

from jaxcens.cli import common
from jaxcens.support.errors import InputError, unknown
from jaxcens.support.exporting import SUFFIXES

_PLOT_KINDS = ("survival", "hazard", "density", "gains", "repairs")
_MOST_AGES = 1000


def ages_in(flag: str, texts: list[str] | None) -> list[float] | None:
    """Read numbers with commas between them, where FIRST:LAST:STEP stands for a run."""
    ages: list[float] = []
    for text in (x for given in texts or () for x in re.split(r"[,\s]+", given.strip())):
        try:
            first, *run = map(float, text.split(":"))
            last, step = run or (first, 1.0)
            count = int((last - first) / step + 1e-9) + 1
        except (ValueError, ZeroDivisionError, OverflowError):
            count = 0
        if not 0 < count <= _MOST_AGES - len(ages) or re.fullmatch(r"0\d\d", text):
            raise InputError(
                f"{flag} takes up to {_MOST_AGES:,} numbers without thousands marks, such as 500,1000 or the run "
                f"100:1000:100, not {text!r}."
            )
        ages += [float(f"{first + i * step:.12g}") for i in range(count) if first or i or not run]
    return ages or None


def evaluate(
    context: Context,
    what: Annotated[str, Argument(metavar="DIST", help="A distribution, a saved fit, or a system of those.")],
    quantity: Annotated[list[str] | None, Option(metavar="Q", help="A quantity, as for fit. Repeatable.")] = None,
    ages: Annotated[list[str] | None, Option(metavar="LIST", help="For the table: 500,1000 or 100:1000:100.")] = None,
    at: common.At = None,
    interval: Annotated[str | None, Option(metavar="I", help="The kind of limits, where there are fits.")] = None,
    level: Annotated[float | None, Option(metavar="P", help="The confidence level; by default the fit's.")] = None,
    side: Annotated[str | None, Option(metavar="S", help="lower or upper, for a one-sided limit.")] = None,
    dist: Annotated[str | None, Option(metavar="FAMILY", help="The file.py:Name that a saved fit used.")] = None,
    out: Annotated[list[str] | None, common.out_option("FILE", "Also save as .json, .csv, .tex, .md or .txt.")] = None,
    plot: common.PlotFile = None,
    plot_kind: Annotated[str | None, Option(metavar="KIND", help=f"{', '.join(_PLOT_KINDS)}.")] = None,
    report: common.ReportFile = None,
    title: common.Title = None,
    time_label: common.TimeLabel = None,
    as_json: common.Json = False,
) -> None:
    """Compute quantities and a table by age, for a distribution, a saved fit or a system.

    A system is series(...), parallel(...) or k-of-n(k,n,part). A part is a distribution, a saved fit or a system, and
    may have a name. Brackets after a saved fit choose a group, a cause or a condition.

    \b
    Examples:
      jaxcens evaluate "weibull(2,1000)" --quantity "unreliability(500)" --plot life.png
      jaxcens evaluate pump.json --quantity "quantile(0.01)" --ages 100:1000:100
      jaxcens evaluate "series(pumps=parallel(pump.json,pump.json),motor=motor.json[temp=60])"
    """
    from jaxcens.output.evaluate import evaluated

    if plot_kind is not None and plot_kind not in _PLOT_KINDS:
        raise unknown("kind of plot", plot_kind, _PLOT_KINDS)
    common.check_outputs(context, SUFFIXES, re.findall(r"[^(),=]+\.json", what, re.IGNORECASE))
    limits, own = {"interval": interval, "level": level, "side": side}, {"family": dist} if dist else {}
    result = evaluated(what, list(quantity or ()), ages_in("--ages", ages), at or None, limits, own, not as_json)
    context.meta["time label"] = result.about.get("time_label")
    common.deliver(context, result)
    for warning in result.warnings:
        common.tell(f"warning: {warning}")
