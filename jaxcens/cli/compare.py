from typing import Annotated, Any

from typer import Context, Option

from jaxcens.cli import common
from jaxcens.support.errors import unknown
from jaxcens.support.exporting import SUFFIXES

_PLOT_KINDS = ("survival", "histogram")


@common.reads_data
def compare(
    context: Context,
    data: common.Data,
    dist: Annotated[list[str] | None, Option(metavar="FAMILY", help="A family to try, or all. Repeatable.")] = None,
    scheme: common.SchemeText = None,
    model: common.Formula = None,
    stress: common.Stress = None,
    at: common.At = None,
    threshold: common.Threshold = None,
    start: common.Start = None,
    errors: common.Errors = None,
    repair: Annotated[list[str] | None, Option(metavar="KIND", help="A kind of repair to try. Repeatable.")] = None,
    fix: common.Fix = None,
    resamples: Annotated[int, Option(metavar="N", help="Simulated tests for the p-values; 0 for none.")] = 999,
    each_group: Annotated[bool, Option("--each-group", help="Also rank them in each group alone.")] = False,
    out: Annotated[list[str] | None, common.out_option("FILE", "Also save as .json, .csv, .tex, .md or .txt.")] = None,
    plot: common.PlotFile = None,
    plot_kind: Annotated[str | None, Option(metavar="KIND", help="survival or histogram.")] = None,
    report: common.ReportFile = None,
    title: common.Title = None,
    time_label: common.TimeLabel = None,
    **_: Any,
) -> None:
    """Rank families by AIC and BIC, with tests of fit. By default it tries the nine most used.

    \b
    Examples:
      jaxcens compare data.csv --plot families.png
      jaxcens compare data.csv --dist weibull --dist lognormal --scheme "type2(n=23,r=13)"
      jaxcens compare data.csv --dist all --resamples 0
      jaxcens compare motors.csv --model "life ~ arrhenius(temp,C)" --at temp=130
    """
    from jaxcens.checks.comparison import compare as compare_families
    from jaxcens.families import as_family

    if plot_kind is not None and plot_kind not in _PLOT_KINDS:
        raise unknown("kind of plot", plot_kind, _PLOT_KINDS)
    common.check_outputs(context, SUFFIXES)
    by_cause = [family for name in dist or () if name != "all" and (family := as_family(name)).traits.causes]
    sample, said = common.read_sample(context, needs_causes=bool(by_cause))
    options = {name: context.params[name] for name in ("zero_below", "seed", "each_group")} | common.formula_options(
        context
    )
    options["fix"] = common.fixed_values(context)
    common.deliver(
        context, compare_families(sample, dist or None, resamples=resamples, repair=repair or (), **options), said
    )
