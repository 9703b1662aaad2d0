from typing import Annotated, Any

from typer import Context, Option

from jaxcens.cli import common
from jaxcens.cli.evaluate import ages_in
from jaxcens.support.exporting import SUFFIXES


@common.reads_data
def curve(
    context: Context,
    data: common.Data,
    scheme: common.SchemeText = None,
    ages: Annotated[list[str] | None, Option(metavar="LIST", help="For the table: 500,1000 or 100:1000:100.")] = None,
    level: common.Level = 0.95,
    out: Annotated[list[str] | None, common.out_option("FILE", "Also save as .json, .csv, .tex, .md or .txt.")] = None,
    plot: common.PlotFile = None,
    report: common.ReportFile = None,
    title: common.Title = None,
    time_label: common.TimeLabel = None,
    **_: Any,
) -> None:
    """Estimate survival or mean repairs without a model, and test whether groups differ.

    It gives the Kaplan-Meier estimate for exact times, Turnbull's for intervals, and the mean cumulative function for
    repairs.

    \b
    Examples:
      jaxcens curve data.csv --group supplier --plot suppliers.png
      jaxcens curve data.csv --ages 1000:5000:1000 --out table.csv
      jaxcens curve repairs.csv --system engine --group fleet --report fleets.html
    """
    from jaxcens.checks.curve import curve as curves_of

    common.check_outputs(context, SUFFIXES)
    listed, (sample, said) = ages_in("--ages", ages), common.read_sample(context)
    result = curves_of(sample, ages=listed, level=level)
    common.deliver(context, result, said)
    for warning in result.warnings:
        common.tell(f"warning: {warning}")
