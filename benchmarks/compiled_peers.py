"""The two fastest other ways to run the benchmark cell: a Numba loop, and R's survreg.fit. Both use every core."""

import runpy
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from measuring import CELL, UNIT_WEIBULL, Figure, medians, require_agreement, run, study
from peers import simulated_tests

import jaxcens as jc

_SURVREG = """
library(survival); arguments <- commandArgs(TRUE)
for (test in split(d <- read.csv(arguments[1]), d$test))
  cat(exp(coef(survreg(Surv(time, status) ~ 1, test, dist = arguments[2]))), "\\n")
"""
_OWN_WEIBULL = """
import jaxcens as jc

class Own(jc.Family):
    shape = jc.positive()
    scale = jc.positive()

    def cumulative_hazard(self, t):
        return (t / self.scale) ** self.shape
"""


def check_loop(loop: Path) -> None:
    """It has its own random numbers, so compare the mean estimate, in standard errors."""
    shapes = runpy.run_path(str(loop))["run"](1_000_000, *list(CELL.values())[1:])[:, 0]
    row = study(1_000_000).rows[0]
    require_agreement("The compiled loop", row["mean"], shapes.mean(), 4 * np.sqrt(2) * row["bias_mcse"])


def check_survreg(dist: jc.Family, intercept: str) -> None:
    """`intercept` is the quantity whose log survreg reports."""
    tests, fit = simulated_tests(dist, 20)
    rows = [f"{i},{t},{1 - kind}" for i, test in enumerate(tests) for kind, times in enumerate(test) for t in times]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "tests.csv").write_text("\n".join(["test,time,status", *rows, ""]))
        Path(folder, "fit.R").write_text(_SURVREG)
        theirs = run("Rscript", Path(folder, "fit.R"), Path(folder, "tests.csv"), dist.name).out.split()
    require_agreement("survreg", fit.estimate(intercept), np.array(theirs, float), 1e-5)


def beside_survreg(script: Path, family: str, **cells: dict[str, Any]) -> dict[str, float]:
    """Each cell's rate over survreg's for the family."""
    ours = {name: lambda cell=cell: study(**cell).rate for name, cell in cells.items()}
    rates = medians(survreg=lambda: float(run("Rscript", script, family).out), **ours)
    return {name: rates[name] / rates["survreg"] for name in cells}


def figures(folder: Path) -> Iterator[Figure]:
    loop, script = folder / "compiled_loop.py", folder / "survreg.R"
    check_loop(loop)
    rates = medians(ours=lambda: study(8_000_000).rate, loop=lambda: float(run(sys.executable, loop).out))
    yield Figure(
        "Weibull MLE: times the rate of the compiled loop", rates["ours"] / rates["loop"], (">=", 3), "compiled loop"
    )
    if not shutil.which("Rscript"):
        print("Rscript is not installed, so survreg is left out.", file=sys.stderr)
        return
    for dist in (jc.Lognormal(0.0, 1.0), jc.Loglogistic(1.0, 1.0)):
        check_survreg(dist, "median")
        truth = f"{dist.name}{tuple(float(getattr(dist, name)) for name in dist.parameters)}"
        ratio = beside_survreg(script, dist.name, ours={"replicates": 1_000_000, "truth": truth})["ours"]
        yield Figure(f"{type(dist).__name__} MLE: times the rate of survreg.fit", ratio, (">=", 30))
    check_survreg(jc.Weibull(1.0, 1.0), "scale")
    with tempfile.TemporaryDirectory() as folder_of_own:
        Path(folder_of_own, "own.py").write_text(_OWN_WEIBULL)
        own = {"replicates": 500_000, "truth": UNIT_WEIBULL | {"distribution": f"{folder_of_own}/own.py:Own"}}
        require_agreement("A user's Weibull", study(500_000).rows[0]["mse"], study(**own).rows[0]["mse"], 1e-9)
        gaps = {"replicates": 500_000, "schemes": {"kind": "multiply-type2", "n": 50, "ranks": list(range(2, 51, 2))}}
        ratios = beside_survreg(script, "weibull", own=own, gaps=gaps, tuned={"replicates": 4_000_000})
    yield Figure("Weibull MLE: times the rate of survreg.fit", ratios["tuned"], peer="R survreg.fit")
    yield Figure("A user's own Weibull: times the rate of survreg.fit", ratios["own"], (">=", 80))
    yield Figure("Multiply Type-II, every other rank: times the rate of survreg.fit", ratios["gaps"], (">=", 20))
