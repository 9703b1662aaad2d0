from typing import Annotated

from typer import Argument, Context

from jaxcens.cli import common
from jaxcens.support.exporting import SUFFIXES


def plan(
    context: Context,
    file: Annotated[str, Argument(metavar="FILE.toml", help="The plan file.")],
    out: Annotated[list[str] | None, common.out_option("FILE", "Also save as .json, .csv, .tex, .md or .txt.")] = None,
    plot: common.PlotFile = None,
    report: common.ReportFile = None,
    title: common.Title = None,
    time_label: common.TimeLabel = None,
    replicates: common.Replicates = None,
    threads: common.Threads = None,
    as_json: common.Json = False,
) -> None:
    """Appraise candidate tests, and find the cheapest that meets a precision and a deadline.

    \b
    A plan file. It may have [[schemes]], a [demonstration], or both:
      quantity = "quantile(0.1)"
      truth = { distribution = "weibull", shape = 2, scale = 1000 }    # or "fit.json"
      cost = { unit = 200, failure = 50, hour = 3 }
      target = { precision = 0.25, deadline = 900 }
      demonstration = { reliability = 0.9, time = 200, confidence = 0.9, failures = [0, 1] }
      [[schemes]]
      kind = "hybrid1"
      n = { from = 10, to = 60, step = 5 }
      r = [5, 10, 20]
      t = [600, 900]

    \b
    For a truth with a model, a search finds the best accelerated test:
      search = { scheme = "type1(n=300,t=183)", ranges = { temp = [50, 120] }, levels = 3, middle = 0.2 }

    \b
    Examples:
      jaxcens plan plan.toml --plot frontier.png
      jaxcens fit data.csv --out fit.json && jaxcens plan plan.toml --report plan.html
    """
    from jaxcens.planning.plan import plan as make_plan

    common.check_outputs(context, SUFFIXES)
    changes = {} if replicates is None else {"replicates": replicates}
    result = make_plan(file, threads=threads, progress=None, **changes)
    common.deliver(context, result, common.text_of(file))
    said = f"read {file}: {common.counted(len(result.designs), 'design')}, "
    said += common.counted(len(result.demonstrations), "demonstration test")
    if result.designs:
        common.tell_speed(said, result.replicates * len(result.designs), result.seconds)
    else:
        common.tell(said)
