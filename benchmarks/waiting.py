"""What people wait for: whole processes, compiling included, with an empty cache and then with a full one."""

import re
import shutil
import statistics
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from measuring import ROUNDS, UNIT_WEIBULL, Figure, jaxcens, medians, require_agreement, run, study

_SMALL_FILES = (
    "time,status\n120,1\n340,1\n410,1\n560,1\n730,1\n800,0\n800,0\n",
    "time,status\n12,1\n34,1\n45,1\n56,1\n73,1\n78,1\n81,1\n81,0\n81,0\n81,0\n81,0\n",
)
_STRESSED = "time,status,volts\n120,1,2\n340,1,2\n410,1,1\n560,1,2\n730,1,1\n800,0,1\n800,0,2\n"
_INSPECTED = "lower,upper,count\n0,100,1\n100,200,2\n200,400,4\n400,inf,13\n"
_REPORT, _FORMULA = ["--report", "{folder}/report.html"], ["--model", "life ~ volts", "--at", "volts=1.5"]
# The arguments, the files, and the targets for the first run and for the next.
_COMMANDS = {
    "`fit --interval profile`": (["fit", "--interval", "profile"], _SMALL_FILES, 3.5, 2),
    "`fit`": (["fit"], _SMALL_FILES, 6, 2.5),
    "`fit --report`": (["fit", *_REPORT], _SMALL_FILES, 8, 4),
    "`compare`": (["compare"], _SMALL_FILES, 15, 5),
    "`fit` with a formula": (["fit", *_FORMULA], [_STRESSED], 12),
    "`fit --report` with a formula": (["fit", *_FORMULA, *_REPORT], [_STRESSED], 16),
    "`compare` with a formula": (["compare", *_FORMULA], [_STRESSED], 30),
    "`fit` of intervals": (["fit"], [_INSPECTED], 12),
    "`fit --report` of intervals": (["fit", *_REPORT], [_INSPECTED], 16),
    "`compare` of intervals": (["compare"], [_INSPECTED], 30),
}
_EXAMPLES = Path(__file__).parent.parent / "examples"
_BEST_REMOVALS = """
quantity = "quantile(0.9)"
truth = "weibull(shape=2,scale=1)"
search = { scheme = "progressive-type2(n=20,m=10)" }
"""
_OWN_FAMILY = """
import jax.numpy as jnp, jaxcens as jc

class InverseLomax(jc.Family):
    shape = jc.positive()
    scale = jc.positive()

    def log_survival(self, t):
        return jnp.log(-jnp.expm1(-self.shape * jnp.log1p(self.scale / t)))
"""


def command_figures() -> Iterator[Figure]:
    for name, ((command, *options), files, *targets) in _COMMANDS.items():
        rounds = []
        for _ in range(ROUNDS):
            with tempfile.TemporaryDirectory() as folder:
                unit, seconds = run(sys.executable, "-c", "import jax").seconds, []
                for text in files:
                    Path(folder, "data.csv").write_text(text)
                    args = command, Path(folder, "data.csv"), *(option.format(folder=folder) for option in options)
                    seconds.append(jaxcens(*args, cache=Path(folder, "cache")).seconds)
                rounds.append((unit, *seconds))
        unit, *seconds = map(statistics.median, zip(*rounds, strict=True))
        for when, time, target in zip(("first", "again"), seconds, targets, strict=False):
            yield Figure(f"{name}, {when}: times `import jax`", time / unit, ("<=", target))


def whole_paper_figures(baselines: Path) -> Iterator[Figure]:
    if not shutil.which("Rscript"):
        print("Rscript is not installed, so the whole paper is left out.", file=sys.stderr)
        return
    in_r, mean_shape = map(float, run("Rscript", baselines / "paper_loop.R").out.split())
    with tempfile.TemporaryDirectory() as cache:
        first, again = (jaxcens("study", baselines / "paper-study.toml", "--json", cache=cache) for _ in range(2))
    mean, mse = (float(re.search(rf'"{key}": ([-\d.e]+)', first.out)[1]) for key in ("mean", "mse"))
    require_agreement("R's loop", mean, mean_shape, 4 * (mse / 200) ** 0.5)
    yield Figure("A whole paper in R: seconds", in_r)
    for when, done, target in (("first", first, 20), ("again", again, 50)):
        yield Figure(f"The whole paper, {when}: seconds", done.seconds)
        yield Figure(f"The whole paper, {when}: times as fast as R", in_r / done.seconds, (">=", target))
    yield Figure("The whole paper, first: peak memory, MB", first.megabytes, ("<=", 2000))
    tutorial = jaxcens("study", _EXAMPLES / "paper" / "study.toml", cache="off").seconds
    yield Figure("The tutorial's paper, first: seconds", tutorial)
    yield Figure("The tutorial's paper, first: times the whole paper", tutorial / first.seconds, ("<=", 3))
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder, "plan.toml")).write_text(_BEST_REMOVALS)
        search, demo = (
            jaxcens(*args, cache="off").seconds
            for args in (("plan", file), ("study", _EXAMPLES / "studies" / "demo.toml"))
        )
    yield Figure(
        "All 92,378 removal plans for n = 20 and m = 10, first: times the demo study", search / demo, ("<=", 3)
    )


def _sweep(what: str, cells: int, largest: dict[str, Any], replicates: int, **fields: Any) -> Figure:
    swept, alone = study(replicates, **fields), study(replicates * cells, **fields | largest)
    return Figure(f"{what}: times its largest cell alone", swept.whole_seconds / alone.whole_seconds, ("<=", 1.5))


def sweep_figures() -> Iterator[Figure]:
    sizes = [(20, 10), (30, 20), (40, 30), (60, 40)]
    schemes = [
        {"kind": "progressive-hybrid1", "n": n, "t": [1.5, 3.0], "removals": [first, first[::-1], middle]}
        for n, m in sizes
        for first, middle in [([n - m] + [0] * (m - 1), [0] * (m // 2) + [n - m] + [0] * (m - m // 2 - 1))]
    ]
    largest = {"schemes": schemes[-1] | {"t": 3.0, "removals": schemes[-1]["removals"][0]}}
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "own.py").write_text(_OWN_FAMILY)
        truth = {"distribution": f"{folder}/own.py:InverseLomax", "shape": 0.8, "scale": 0.5}
        yield _sweep("24 progressive plans for a user's family", 24, largest, 1000, truth=truth, schemes=schemes)

    schemes = [{"kind": "generalized-hybrid1", "n": n, "k": m // 2, "r": [m - 3, m], "t": 1.0} for n, m in sizes]
    bayes = [{"method": "lindley", "prior": {"shape": f"gamma({a},{a})", "rate": f"gamma({a},{a})"}} for a in (1, 2, 4)]
    largest = {"schemes": schemes[-1] | {"r": 40}, "estimators": bayes[0]}
    yield _sweep("8 hybrid schemes under 3 priors", 24, largest, 2000, schemes=schemes, estimators=bayes)

    schemes = [{"kind": "joint-type2", "sizes": [n, m], "r": n} for n, m in sizes]
    truth = {"distribution": "lognormal", "mu": [[0.0, 0.2], [0.0, 1.0]], "sigma": 1.0}
    largest = {"schemes": schemes[-1], "truth": truth | {"mu": [0.0, 1.0]}}
    yield _sweep("4 joint schemes under 2 truths", 8, largest, 5000, schemes=schemes, truth=truth)

    def under(*losses: str) -> float:
        prior = {"shape": "gamma(2,2)", "rate": "gamma(2,2)"}
        estimators = [{"method": "quadrature", "prior": prior, "loss": loss} for loss in losses]
        return study(5000, truth=UNIT_WEIBULL, estimators=estimators, quantities=["shape", "rate"]).whole_seconds

    ratio = under("squared", "linex(0.5)", "entropy(0.5)") / under("squared")
    yield Figure("`quadrature` under three losses: times one loss", ratio, ("<=", 1.2))


def sharing_figures() -> Iterator[Figure]:
    rng = np.random.default_rng(0)
    lives = np.sort(rng.weibull(2, (500, 15))) * rng.lognormal(4, 0.3, (500, 1))
    stops = np.take_along_axis(lives, rng.integers(6, 15, (500, 1)), axis=1)
    rows = np.stack([np.minimum(lives, stops), lives <= stops, np.indices(lives.shape)[0]], axis=-1)
    with tempfile.TemporaryDirectory() as folder:

        def seconds(groups: int, *options: str) -> float:
            file = Path(folder, "lots.csv")
            np.savetxt(file, rows[:groups].reshape(-1, 3), "%.8g", ",", header="time,status,group", comments="")
            return jaxcens("fit", file, "--share", "shape", *options).seconds

        for groups, interval, target in ((40, "profile", 1.5), (500, "wald", 3)):
            options = "--interval", interval
            found = medians(many=lambda g=groups, o=options: seconds(g, *o), four=lambda o=options: seconds(4, *o))
            what = f"{groups} groups with a shared shape and `{interval}` limits: times four groups"
            yield Figure(what, found["many"] / found["four"], ("<=", target))


def large_model_figures() -> Iterator[Figure]:
    rng = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:

        def seconds(column: str, count: int, each: int, *options: str) -> float:
            lines = [f"{100 * rng.weibull(2):.2f},x{i % count}" for i in range(count * each)]
            (file := Path(folder, "data.csv")).write_text("\n".join([f"time,{column}", *lines]))
            return jaxcens("fit", file, "--interval", "profile", *options).seconds

        for what, column, counts, each, options in (
            ("levels of a factor", "maker", (100, 4), 6, ("--model", "life ~ maker")),
            ("competing causes", "cause", (12, 2), 15, ("--dist", "competing(weibull)")),
        ):
            many, few = (
                statistics.median(seconds(column, count, each, *options) for _ in range(ROUNDS)) for count in counts
            )
            yield Figure(f"A first fit with {counts[0]} {what}: seconds", many)
            yield Figure(f"The same: times that with {counts[1]}", many / few, ("<=", 3))
