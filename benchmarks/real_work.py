"""Whole commands of the kind that users run: papers, reports and forecasts, from an empty cache and then again."""

import json
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from measuring import Figure, Finished, jaxcens, require_agreement, run

_VALVE_SEATS = Path(__file__).parent.parent / "examples" / "data" / "valve-seats.csv"
_LEVELS = """
replicates = 400000
quantities = ["shape", "scale.volts"]
schemes = { kind = "type1", t = 5, levels = [{ volts = 1, n = 25 }, { volts = 1.5, n = 15 }, { volts = 2, n = 10 }] }

[truth]
distribution = "weibull"
model = "life ~ volts"
shape = 2.0
coefficients = { "scale.intercept" = 4.0, "scale.volts" = -1.5 }
"""
_SIDE_BY_SIDE = (
    "side-by-side {folder}/causes.csv --dist competing(a={own}:Constant,b={own}:Constant) --method mle --method "
    "quadrature --interval wald --interval hpd --prior tau[a]=gamma(1,2000) --prior tau[b]=gamma(2,3000) "
    "--loss squared --loss entropy(0.5)"
)
_SAMPLED = "A Bayes paper with a user's family"
# Each job's arguments, and its targets for the first run and the next, in units of `import jax`.
_JOBS = {
    _SAMPLED: ("study {baselines}/own-family.toml --json", 40, 18),
    "A paper on masked causes, with two bootstraps": ("study {baselines}/masked-causes.toml", 30, 12),
    "A paper on predictors": ("study {baselines}/prediction.toml", 30, 12),
    "400,000 accelerated tests": ("study {folder}/levels.toml", 12, 4),
    "`side-by-side`, with two causes": (_SIDE_BY_SIDE, 16, 6),
    "A report on six failures": ("fit {folder}/six.csv --report {folder}/report.html", 10, 5),
    "A report with a formula": (
        "fit {folder}/volts.csv --model life~volts --at volts=1.5 --report {folder}/report.html",
        20,
        8,
    ),
    "A year's forecast for a fleet": ("predict {folder}/fleet.csv --periods 12 --period 30", 15, 8),
    "A year's repairs of engines that differ": (
        f"predict {_VALVE_SEATS} --system engine --model life~(1|engine) --periods 4 --period 90",
        25,
        12,
    ),
}


def _files() -> dict[str, str]:
    rng, ages = np.random.default_rng(1), np.repeat(np.arange(1, 1001), 20)
    lives = np.ceil(3400 * rng.weibull(2, len(ages)))
    rows, counts = np.unique(np.stack([np.minimum(lives, ages), lives <= ages], 1), axis=0, return_counts=True)
    causes = (f"{t:.0f},1,{rng.choice(['a', 'b'])}\n" for t in 50 + rng.uniform(0, 1500, 15))
    return {
        "levels.toml": _LEVELS,
        "six.csv": "time\n16\n34\n53\n75\n93\n120\n",
        "volts.csv": "time,status,volts\n120,1,2\n340,1,2\n410,1,1\n560,1,2\n730,1,1\n800,0,1\n800,0,2\n",
        "causes.csv": "".join(["time,status,cause\n", *causes, "1600,0,\n" * 6]),
        "fleet.csv": "time,status,count\n"
        + "".join(f"{t:g},{status:g},{count}\n" for (t, status), count in zip(rows, counts, strict=True)),
    }


def _beside_the_sampler(baselines: Path, first: Finished, again: Finished) -> Iterator[Figure]:
    seconds, mean = map(float, run(sys.executable, baselines / "metropolis_loop.py").out.split())
    rows = json.loads(first.out)["rows"]
    ours = next(row for row in rows if row["quantity"] == "theta" and row["estimator"].startswith("Bayes"))
    require_agreement("The sampler", ours["mean"], mean, 4 * (ours["mse"] / 100) ** 0.5)
    for when, done, target in (("first", first, 2), ("again", again, 4)):
        yield Figure(f"The same, {when}: times as fast as the compiled sampler", seconds / done.seconds, (">=", target))


def figures(baselines: Path) -> Iterator[Figure]:
    unit = min(run(sys.executable, "-c", "import jax").seconds for _ in range(5))
    yield Figure("`import jax`: seconds", unit)
    for what, (command, *targets) in _JOBS.items():
        with tempfile.TemporaryDirectory() as folder:
            for name, text in _files().items():
                Path(folder, name).write_text(text)
            places = {"folder": folder, "baselines": baselines, "own": baselines / "own_families.py"}
            args = [word.format(**places) for word in command.split()]
            runs = [jaxcens(*args, cache=Path(folder, "cache")) for _ in range(2)]
        for when, done, target in zip(("first", "again"), runs, targets, strict=True):
            yield Figure(f"{what}, {when}: times `import jax`", done.seconds / unit, ("<=", target))
        if what == _SAMPLED:
            yield from _beside_the_sampler(baselines, *runs)
