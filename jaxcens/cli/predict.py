from typing import Annotated, Any

from typer import Context, Option

from jaxcens.cli import common
from jaxcens.support import notation
from jaxcens.support.errors import InputError

_PERIODS_OF_A_CHART = 6
_PLOTTED = ("repairs", "paths")


def _planned(shipments: list[str]) -> Any:
    """Return one list of units, or a list for each label."""
    given = {
        label: notation.parse(f"shipments({own})").args for label, _, own in (x.rpartition(":") for x in shipments)
    }
    if len(given) < len(shipments) or ("" in given and len(given) > 1):
        raise InputError("give --shipments once, or once for each group or level with its label, as in A:500,500.")
    return given.get("", given or ())


@common.reads_data
def predict(
    context: Context,
    data: common.Data,
    failure: Annotated[list[int] | None, Option(metavar="J", help="Time the J-th further failure. Default 1.")] = None,
    by: Annotated[list[float] | None, Option(metavar="T", help="Count the further failures by time T.")] = None,
    of: Annotated[int | None, Option(metavar="M", help="Predict for another test, of M new units.")] = None,
    withdrawn: Annotated[int | None, Option(metavar="I", help="Predict for the units withdrawn at failure I.")] = None,
    periods: Annotated[int | None, Option(metavar="N", help="Forecast the returns in N coming periods.")] = None,
    period: Annotated[float | None, Option(metavar="LENGTH", help="The length of each of those periods.")] = None,
    shipments: Annotated[
        list[str] | None,
        Option(metavar="N,N", help="The units to be shipped for each period. For a group or level, write A:500,500."),
    ] = None,
    cost: Annotated[float | None, Option(metavar="PRICE", help="The cost of each failure in those periods.")] = None,
    replace: Annotated[bool, Option("--replace", help="Each failed unit gets a new one, so count spares.")] = False,
    interval: Annotated[str | None, Option(metavar="I", help="For a Bayes method: equal-tailed or hpd.")] = None,
    resamples: common.Resamples = None,
    plot: common.PlotFile = None,
    report: common.ReportFile = None,
    title: common.Title = None,
    time_label: common.TimeLabel = None,
    dist: common.Dist = "weibull",
    scheme: common.SchemeText = None,
    model: common.Formula = None,
    stress: common.Stress = None,
    at: common.At = None,
    threshold: common.Threshold = None,
    start: common.Start = None,
    errors: common.Errors = None,
    repair: common.Repair = None,
    method: common.Method = "mle",
    fix: common.Fix = None,
    share: common.Share = None,
    prior: common.Priors = None,
    order: common.Order = None,
    level: common.Level = 0.95,
    side: common.Side = "both",
    **_: Any,
) -> None:
    """Predict later failures among the units still running, and a new unit's life.

    The limits come from simulated tests. They are posterior-predictive with many failures, with lots, or with --method
    importance, gibbs or nuts. If the running units differ in age, times are further service, counted from now.

    \b
    Examples:
      jaxcens predict data.csv --scheme "type2(n=23,r=13)" --failure 1 --failure 5 --by 120
      jaxcens predict data.csv --method gibbs --prior "shape=gamma(4,2)" --by 300 --side upper
      jaxcens predict chart.csv --layout warranty --periods 12 --warranty 24 --shipments 500,500 --plot returns.png
      jaxcens predict fleet.csv --periods 12 --period 30 --warranty 730 --cost 450 --report forecast.html
      jaxcens predict fleet.csv --replace --periods 4 --period 5000
      jaxcens predict repairs.csv --system engine --periods 4 --period 90
      jaxcens predict wear.csv --specimen unit --measure depth --threshold 2 --dist gamma-process
    """
    from jaxcens.families import as_family
    from jaxcens.fitting.fit import fit
    from jaxcens.planning.prediction import predict as predict_from

    common.check_outputs(context)
    warranty, is_chart = context.params["warranty"], context.params["layout"] == "warranty"
    if periods is None and is_chart and not (failure or by):
        periods = _PERIODS_OF_A_CHART
    is_watched_so = is_chart or context.params["age"]
    if is_watched_so and periods is None and period is None:  # it then says only how long the units were watched
        warranty = None
    context.meta["takes planned lots"] = periods is not None and not shipments
    is_forecast = any(x is not None for x in (periods, period, warranty, shipments or None, cost, replace or None))
    has_its_own_plot = context.params["system"] or context.params["measure"] or context.params["layout"] in _PLOTTED
    if plot and not (is_forecast or has_its_own_plot):
        raise InputError("--plot draws a forecast of returns. Add --periods.")
    planned = _planned(shipments or [])
    family, options = as_family(dist), common.model_options(context)
    sample, said = common.read_sample(context, family)
    fitted = fit(family, sample, **options)
    planned = context.meta.get("planned", ())[:periods] or planned
    found = predict_from(
        fitted,
        failure or None,
        by or (),
        periods=periods,
        period=period,
        warranty=warranty,
        shipments=planned,
        cost=cost,
        resamples=resamples,
        of=of,
        withdrawn=withdrawn,
        interval=interval,
        replace=replace,
    )
    common.deliver(context, found, said)
    for diagnostics in fitted.solution.diagnostics:
        for warning in fitted.solution.procedure.estimator.warnings(diagnostics):
            common.tell(f"warning: {warning}")
