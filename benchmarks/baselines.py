"""The two fastest other ways to run the benchmark cell: a Numba loop, and R's survreg.fit. Both use every core."""

import runpy
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from measuring import CELL, Figure, medians, require_agreement, run, study
from peers import simulated_tests

import jaxcens as jc

_SURVREG = """
library(survival); arguments <- commandArgs(TRUE)
for (test in split(d <- read.csv(arguments[1]), d$test))
  cat(exp(coef(survreg(Surv(time, status) ~ 1, test, dist = arguments[2]))), "\\n")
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


def figures(folder: Path) -> Iterator[Figure]:
    loop = folder / "compiled_loop.py"
    check_loop(loop)
    rates = medians(ours=lambda: study(8_000_000).rate, loop=lambda: float(run(sys.executable, loop).out))
    yield Figure("Weibull MLE: times the rate of the compiled loop", rates["ours"] / rates["loop"], (">=", 1))
    if not shutil.which("Rscript"):
        print("Rscript is not installed, so survreg is left out.", file=sys.stderr)
        return
    check_survreg(jc.Weibull(1.0, 1.0), "scale")
    survreg = float(run("Rscript", folder / "survreg.R").out)
    yield Figure("Weibull MLE: times the rate of survreg.fit", rates["ours"] / survreg)
