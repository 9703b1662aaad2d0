import re
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Context, Option

from jaxcens.cli import common
from jaxcens.cli.simulate import write_tests
from jaxcens.support.errors import InputError, unknown

_PLOT_KINDS = ("lines", "heat-map")


def _replay(
    file: str, changes: dict[str, Any], which: str, out: list[str] | None, precision: str, as_json: bool
) -> None:
    from jaxcens.studies.design import design_of
    from jaxcens.studies.fields import fields_of
    from jaxcens.studies.run import PRECISIONS

    if precision not in PRECISIONS:
        raise unknown("precision", precision, PRECISIONS)
    with fields_of(file, changes) as fields:
        design = design_of(fields)
    found = re.fullmatch(r"(\d{1,12}):(\d{1,12})", which)
    if not found or int(found[1]) >= len(design.cells) or int(found[2]) >= design.replicates:
        raise InputError(
            f"--replay takes CELL:INDEX, from 0:0 to {len(design.cells) - 1}:{design.replicates - 1}, not {which!r}."
        )
    cell, index = design.cells[int(found[1])], int(found[2])
    common.tell(f"replicate {index} of {cell.drawn_from} under {cell.scheme}")
    write_tests(cell.drawn_from, cell.scheme, design.seed, range(index, index + 1), out, as_json, precision)


def study(
    context: Context,
    file: Annotated[str, Argument(metavar="FILE.toml", help="The study file.")],
    out: Annotated[list[str] | None, common.out_option("FILE", "Also save, as .json, .csv, .tex, .md or .txt.")] = None,
    plot: common.PlotFile = None,
    plot_kind: Annotated[str, Option(metavar="KIND", help="lines or heat-map.")] = "lines",
    report: common.ReportFile = None,
    title: common.Title = None,
    replicates: common.Replicates = None,
    checkpoint: Annotated[str | None, Option(metavar="FILE", help="Keep progress here, and resume from it.")] = None,
    replay: Annotated[str | None, Option(metavar="CELL:INDEX", help="Only write out that replicate's data.")] = None,
    threads: common.Threads = None,
    device: Annotated[str | None, Option(metavar="KIND", help="cpu or gpu.")] = None,
    precision: Annotated[str, Option(metavar="P", help="float64, or float32 for a consumer GPU.")] = "float64",
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask scheduler.")] = None,
    dry_run: Annotated[
        bool, Option("--dry-run", help="Only compile, and list each kernel's lanes and memory.")
    ] = False,
    as_json: common.Json = False,
) -> None:
    """Run a simulation study: bias, MSE and coverage for each cell, estimator and quantity.

    \b
    A study file, in which a list sweeps:
      seed = 1
      replicates = 100_000
      quantities = ["shape", "reliability(0.5)"]
      truth = { distribution = "weibull", shape = 1.0, scale = 1.0 }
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
      jaxcens study study.toml --out tables.tex --plot study.png
      jaxcens study study.toml --replicates 100000000 --checkpoint study.checkpoint
      jaxcens study study.toml --replay 1:4711 --out sample.csv
      jaxcens study study.toml --dry-run --device gpu
    """
    from jaxcens.studies.result import SUFFIXES
    from jaxcens.studies.run import study as run_study

    if dry_run and (given := [x for x in ("plot", "report", "replay") if context.params[x] is not None]):
        raise InputError(f"--dry-run runs nothing, so it has no --{given[0]}. Leave one of them out.")
    common.check_outputs(context, (".json",) if dry_run else SUFFIXES if replay is None else (".csv", ".json"))
    if plot_kind not in _PLOT_KINDS:
        raise unknown("kind of plot", plot_kind, _PLOT_KINDS)
    changes: dict[str, Any] = {} if replicates is None else {"replicates": replicates}
    if replay is not None:
        return _replay(file, changes, replay, out, precision, as_json)
    settings = {name: context.params[name] for name in ("threads", "device", "precision", "scheduler", "checkpoint")}
    if dry_run:
        compiled: Any = run_study(file, **settings, **changes, dry_run=True)
        common.deliver(context, compiled)
        return common.tell(
            f"read {file}: {common.counted(len(compiled.kernels), 'kernel')} in {compiled.seconds:.1f} s"
        )
    try:
        result = run_study(file, **settings, **changes)
    except KeyboardInterrupt:
        kept = checkpoint is not None and Path(checkpoint).exists()
        cure = f"The same command resumes from {checkpoint}." if kept else "--checkpoint FILE would keep the progress."
        common.tell(f"stopped. {cure}")
        raise
    common.deliver(context, result, common.text_of(file))
    estimators = len({row["estimator"] for row in result.rows})
    said = f"read {file}: {common.counted(len(result.cells), 'cell')}, {common.counted(estimators, 'estimator')}"
    total = sum({row["cell"]: row["replicates"] for row in result.rows}.values())
    if checkpoint is not None:
        common.tell(f"{said}; progress is kept in {checkpoint}")
    elif scheduler is not None:
        common.tell(
            f"{said}; {total:,} replicates in {sum(result.seconds.values()):.1f} s, with the workers' compiling"
        )
    else:
        common.tell_speed(said, total, result.seconds)
