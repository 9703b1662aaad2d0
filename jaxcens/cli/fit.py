from typing import Annotated

from typer import Argument, Option

from jaxcens.cli.common import Json, Seed, assignments, fixed_values, print_json, tell
from jaxcens.errors import located


def fit(
    data: Annotated[str, Argument(metavar="DATA", help="A CSV file, or - for standard input.")],
    dist: Annotated[str, Option(metavar="FAMILY", help="weibull, exponential or rayleigh.")] = "weibull",
    scheme: Annotated[str | None, Option(metavar="S", help="How the test was stopped, or how to cut the data.")] = None,
    method: Annotated[str, Option(metavar="M", help="The estimator: see below.")] = "mle",
    fix: Annotated[list[str] | None, Option(metavar="NAME=VALUE", help="Hold a parameter at a known value.")] = None,
    prior: Annotated[list[str] | None, Option(metavar="NAME=P", help="A prior, such as shape=gamma(2,1).")] = None,
    loss: Annotated[str | None, Option(metavar="L", help="squared, linex(c), entropy(q) or absolute.")] = None,
    interval: Annotated[str | None, Option(metavar="I", help="The kind of limits: see below.")] = None,
    level: Annotated[float, Option(metavar="P", help="The confidence level.")] = 0.95,
    side: Annotated[str, Option(metavar="S", help="lower or upper, for a one-sided limit.")] = "both",
    share: Annotated[list[str] | None, Option(metavar="NAME", help="A parameter common to all groups.")] = None,
    quantity: Annotated[
        list[str] | None,
        Option(metavar="Q", help="Also estimate mean, median, reliability(t), hazard(t) or quantile(p). Repeatable."),
    ] = None,
    zero_below: Annotated[float | None, Option(metavar="T", help="Read failures at time 0 as 'before T'.")] = None,
    seed: Seed = 0,
    as_json: Json = False,
) -> None:
    """Fit a lifetime distribution to a data file.

    DATA has a header and the columns time[,status][,count][,group], with status 1 for failed and 0 for still
    running; or lower,upper[,count][,group], with lower empty for "before upper" and upper empty for "still running".

    \b
    Schemes (the first eight also take skip=s):
      complete(n)  type1(n,t)  type2(n,r)  hybrid1(n,r,t)  hybrid2(n,r,t)
      generalized-hybrid1(n,k,r,t)  generalized-hybrid2(n,r,t1,t2)  unified-hybrid(n,k,r,t1,t2)
      multiply-type2(n,ranks)  joint-type2(sizes,r)

    \b
    Methods, and their intervals with the default first:
      mle  fixed-point  em  amle(expansion=log)  lindley       log-wald  wald
      quadrature  gibbs(draws)  nuts(draws,warmup,chains)      equal-tailed  hpd

    \b
    Examples:
      jaxcens fit data.csv --quantity "reliability(50)" --level 0.9
      jaxcens fit data.csv --scheme "unified-hybrid(n=23,k=14,r=16,t1=90,t2=100)"
      jaxcens fit data.csv --fix shape=2 --json
      jaxcens fit data.csv --method quadrature --prior "shape=gamma(2,1)" --loss absolute --interval hpd
    """
    from jaxcens.families import as_family
    from jaxcens.fitting.fit import fit as fit_sample
    from jaxcens.io.read import read_record
    from jaxcens.sample import Sample
    from jaxcens.schemes import as_scheme

    family, rule = as_family(dist), None if scheme is None else as_scheme(scheme)
    with located(data):
        record = read_record(data)
        if zero_below is None and not family._has_density_at_zero and not getattr(rule, "skip", 0):
            record.refuse_zeros(family.name)
        sample = Sample.from_record(record) if rule is None else rule._observe_record(record)
    result = fit_sample(
        family,
        sample,
        method,
        fix=fixed_values(fix),
        prior=assignments("--prior", prior, "shape=gamma(2,1)"),
        loss=loss,
        interval=interval,
        level=level,
        side=side,
        share=share or (),
        quantities=quantity or (),
        zero_below=zero_below,
        seed=seed,
    )
    if as_json:
        print_json(result.to_dict())
    else:
        print(result, flush=True)
    for warning in result.warnings:
        tell(f"warning: {warning}")
