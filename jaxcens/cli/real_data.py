from typing import Annotated, Any

from typer import Context, Option

from jaxcens.cli import common
from jaxcens.cli.simulate import write_samples
from jaxcens.support.errors import located
from jaxcens.support.notation import shortened


def _several(metavar: str, about: str) -> Any:
    return Option(metavar=metavar, help=f"{about} Repeatable.", show_default=False)


@common.reads_data
def censor(
    context: Context,
    data: common.Data,
    rule: Annotated[str, Option("--scheme", metavar="S", help="The scheme, as for jaxcens fit.")],
    out: Annotated[list[str] | None, common.out_option("FILE", "Write here instead of standard output.")] = None,
    **_: Any,
) -> None:
    """Draw a censored sample from complete data, as a file that jaxcens fit reads.

    The seed decides which units a progressive scheme withdraws.

    \b
    Example:
      jaxcens censor data.csv --scheme "progressive-type2(removals=[11,0*11])" --seed 1 --out sample.csv
    """
    from jaxcens.schemes import as_scheme
    from jaxcens.schemes.censoring import censored

    common.check_outputs(context, (".csv", ".json"))
    scheme, seed = as_scheme(rule), context.params["seed"]
    record = common.read_record(context)
    with located(data):
        sample = censored(record, scheme, seed)
    write_samples(
        lambda: [sample], {"scheme": str(scheme), "seed": seed}, out, context.params["as_json"], numbered=False
    )
    common.tell(f"{sample.failures:.0f} failures under {shortened(str(scheme))}, with seed {seed}")


@common.reads_data
def side_by_side(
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
    method: Annotated[list[str] | None, _several("M", "An estimator. By default mle and mps.")] = None,
    interval: Annotated[list[str] | None, _several("I", "A kind of limits, for each method that has it.")] = None,
    loss: Annotated[list[str] | None, _several("L", "A loss, for each Bayes method.")] = None,
    fix: common.Fix = None,
    share: common.Share = None,
    prior: common.Priors = None,
    order: common.Order = None,
    level: common.Level = 0.95,
    side: common.Side = "both",
    quantity: Annotated[list[str] | None, _several("Q", "Also estimate this.")] = None,
    out: Annotated[list[str] | None, common.out_option("FILE", "Also save, as .json, .tex, .md or .txt.")] = None,
    **_: Any,
) -> None:
    """Set several estimators and intervals side by side, in one table.

    \b
    Example:
      jaxcens side-by-side data.csv --method mle --method mps --method quadrature --interval wald \\
        --interval profile --interval hpd --loss squared --loss "linex(1)" --out table.tex
    """
    from jaxcens.families import as_family
    from jaxcens.fitting import real_data

    common.check_outputs(context, real_data.SUFFIXES)
    family, options = as_family(dist), common.model_options(context)
    methods = list(options.pop("method") or ("mle", "mps"))
    sample = common.read_sample(context, family)[0]
    found = real_data.side_by_side(
        family, sample, methods, interval or (), loss or (), quantities=quantity or (), **options
    )
    common.deliver(context, found)
