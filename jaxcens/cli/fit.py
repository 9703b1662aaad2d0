import dataclasses
from typing import Annotated, Any

from typer import Context, Option

from jaxcens.cli import common
from jaxcens.support.errors import InputError, unknown
from jaxcens.support.exporting import write_rows

_PLOT_KINDS = (
    "probability",
    "survival",
    "hazard",
    "pp",
    "total-time-on-test",
    "histogram",
    "timeline",
    "paths",
    "life",
    "lots",
    "contours",
    "life-stress",
    "residuals",
    "residual-probability",
    "incidence",
    "replacement",
    "mean-cumulative",
    "cumulative-cost",
    "events",
    "growth",
    "trace",
    "density",
)


def _with_resamples(interval: str | None, resamples: int | None) -> str | None:
    """Write the number of resamples into the interval. Without an interval, only check it."""
    from jaxcens.intervals import INTERVALS
    from jaxcens.intervals.resampling import Simulated
    from jaxcens.support import notation

    if resamples is None:
        return interval
    limits = notation.build("interval", interval or "calibrated", INTERVALS)
    if not isinstance(limits, Simulated):
        raise InputError(f"{interval} limits are not simulated. Leave --resamples out, or use --interval calibrated.")
    if limits.resamples not in (None, resamples):
        raise InputError(
            f"--interval asks for {limits.resamples} resamples, and --resamples for {resamples}. Give one."
        )
    limits = dataclasses.replace(limits, resamples=resamples)
    return interval and str(limits)


@common.reads_data
def fit(
    context: Context,
    data: common.Data,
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
    loss: Annotated[
        str | None,
        Option(
            metavar="L", help="squared, linex(c), entropy(q), absolute, balanced-squared(w) or balanced-linex(c,w)."
        ),
    ] = None,
    interval: Annotated[
        str | None, Option(metavar="I", help="The kind of limits. Under 20 failures, the table's are calibrated.")
    ] = None,
    resamples: common.Resamples = None,
    level: common.Level = 0.95,
    side: common.Side = "both",
    quantity: Annotated[list[str] | None, Option(metavar="Q", help="Also estimate this. Repeatable.")] = None,
    out: Annotated[list[str] | None, common.out_option("FILE.json", "Also save the fit, with its data.")] = None,
    lives: Annotated[str | None, Option(metavar="FILE.csv", help="Also write each unit's extrapolated life.")] = None,
    plot: common.PlotFile = None,
    plot_kind: Annotated[str | None, Option(metavar="KIND", help=f"{', '.join(_PLOT_KINDS)}.")] = None,
    report: common.ReportFile = None,
    title: common.Title = None,
    time_label: common.TimeLabel = None,
    **_: Any,
) -> None:
    """Fit a lifetime distribution to a data file.

    DATA has the columns time[,status][,count][,group][,entry], with status 1 for failed and 0 for still running; or
    lower,upper in place of time and status. Other common headers, codes and formats are understood too.

    \b
    Families    weibull exponential rayleigh lognormal loglogistic gamma inverse-weibull half-logistic
                generalized-exponential normal weibull3 burr12 birnbaum-saunders chen lindley pareto,
                and more: an unknown name lists them all
                competing(weibull) competing(seal=weibull,wear=lognormal) mixture(weibull,weibull) limited(weibull)
    Wear        wiener gamma-process inverse-gaussian-process power-path exponential-path
    Schemes     complete(n) type1(n,t) type2(n,r) hybrid1(n,r,t) hybrid2(n,r,t)
                generalized-hybrid1(n,k,r,t) generalized-hybrid2(n,r,t1,t2) unified-hybrid(n,k,r,t1,t2)
                multiply-type2(n,ranks) joint-type2(sizes,r) progressive-type2(removals=[15,0*14]), and more
    Methods     mle mle(bias=corrected) fixed-point em amle mps rank-regression least-squares
                least-squares(weighted) lindley divergence(beta)
                tierney-kadane quadrature e-bayes importance gibbs nuts
    Intervals   profile calibrated modified-profile exact chi-square bootstrap log-wald wald
                for a posterior, equal-tailed hpd
    Quantities  mean median reliability(t) unreliability(t) hazard(t) quantile(p) entropy cv residual-life(t)
                replacement(planned,unplanned) replacement-cost(planned,unplanned)
                performance-index(L) file.py:name; of two groups, quantile-ratio(p) outlives
                of causes, mean[wear], "mean[without wear]" and incidence(t)[wear]
                of a repairable system, repairs(t) mtbf(t)
    Terms       x factor(x) log(x) power(x,p) arrhenius(x,C) eyring(x,K), joined by + : * and - 1

    \b
    Examples:
      jaxcens fit data.xlsx --quantity "reliability(50)" --plot fit.png
      jaxcens fit data.csv --scheme "unified-hybrid(n=23,k=14,r=16,t1=90,t2=100)" --json
      jaxcens fit motors.csv --model "life ~ arrhenius(temp,C)" --at temp=130 --report motors.html
      jaxcens fit repairs.csv --system engine --quantity "repairs(600)" --report engines.html
      jaxcens fit wear.csv --specimen unit --measure depth --threshold 2 --dist gamma-process
      jaxcens fit data.csv --fix shape=2 --interval chi-square --side lower --level 0.9
      jaxcens fit data.csv --method quadrature --prior "shape=gamma(2,1)" --loss absolute --interval hpd
    """
    from jaxcens.families import as_family
    from jaxcens.fitting.extrapolated import extrapolated_lives
    from jaxcens.fitting.few_failures import with_limits_that_hold
    from jaxcens.fitting.fit import fit as fit_sample

    common.check_outputs(context)
    if plot_kind is not None and plot_kind not in _PLOT_KINDS:
        raise unknown("kind of plot", plot_kind, _PLOT_KINDS)
    if plot_kind in ("trace", "density") and not method.lower().startswith(("importance", "gibbs", "nuts")):
        raise InputError(f"--plot-kind {plot_kind} shows a sampler's draws. Add --method importance, gibbs or nuts.")
    interval = _with_resamples(interval, resamples)
    family, options = as_family(dist), common.model_options(context)
    sample, said = common.read_sample(context, family)
    result = fit_sample(family, sample, loss=loss, interval=interval, quantities=quantity or (), **options)
    is_for_people = not context.params["as_json"] or plot or report
    shown = with_limits_that_hold(result, resamples) if interval is None and is_for_people else result
    if resamples is not None and interval is None and not shown.solution.remark:
        common.tell(
            "warning: --resamples has no effect, since these limits are not simulated. Add --interval calibrated."
        )
    rows = extrapolated_lives(result.solution) if lives else []
    common.deliver(context, result, said, shown)
    if lives:
        write_rows(lives, rows)
    for warning in (result if context.params["as_json"] else shown).warnings:
        common.tell(f"warning: {warning}")
