from typing import Annotated

from typer import Argument, Option

from jaxcens.cli.common import Json, print_json, tell


def study(
    file: Annotated[str, Argument(metavar="FILE.toml", help="The study file.")],
    out: Annotated[str | None, Option(metavar="FILE", help="Also save the result, as .json, .csv or .txt.")] = None,
    replicates: Annotated[int | None, Option(metavar="N", help="Replace the file's number of replicates.")] = None,
    threads: Annotated[int | None, Option(metavar="N", help="Use this many threads, not all cores.")] = None,
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask scheduler.")] = None,
    as_json: Json = False,
) -> None:
    """Run a simulation study: bias, MSE and coverage for each cell, estimator and quantity.

    \b
    A study file, in which a list sweeps:
      seed = 1
      replicates = 100_000
      quantities = ["shape", "reliability(0.5)"]
      [truth]
      distribution = "weibull"
      shape = 1.0
      scale = 1.0
      [[schemes]]
      kind = "hybrid1"
      n = 50
      r = [20, 30]
      t = 0.8
      [[estimators]]
      method = "mle"
      interval = "wald"

    \b
    Examples:
      jaxcens study study.toml
      jaxcens study study.toml --replicates 1000000 --out results.csv
    """
    from jaxcens.studies.result import check_destination
    from jaxcens.studies.run import study as run_study

    if out is not None:
        check_destination(out)
    changes = {} if replicates is None else {"replicates": replicates}
    result = run_study(file, threads=threads, scheduler=scheduler, progress=None, **changes)
    try:
        if out is not None:
            result.save(out)
    finally:  # a full disk must not cost the result
        if as_json:
            print_json(result.to_dict())
        else:
            print(result, flush=True)
    total, seconds = result.rows[0]["replicates"] * len(result.cells), result.seconds
    tell(
        f"{total:,} replicates in {seconds['running']:.2f} s ({total / seconds['running']:,.0f} a second), "
        f"after {seconds['compiling']:.1f} s of compiling"
    )
