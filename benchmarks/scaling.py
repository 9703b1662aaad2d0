"""jaxcens against itself: how time and memory grow with the work."""

import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from measuring import CELL, UNIT_WEIBULL, Figure, jaxcens, medians, run, study, timed_file

_BATCH_ROUTE = """
import sys, time, jax, jaxcens as jc
jax.config.update("jax_enable_x64", True)
def route(count):
    began = time.perf_counter()
    samples = jc.simulate(0, jc.Weibull(1.0, 1.0), jc.UnifiedHybrid(50, 11, 24, 0.8, 2.3), count)
    jc.fit(jc.Weibull, samples).interval("shape")
    return count / (time.perf_counter() - began), sum(x.nbytes for x in jax.tree.leaves(samples)) / 2**20
route(int(sys.argv[1]))
print(*route(int(sys.argv[1])))
"""
_READ = """
import sys, time, pandas, jaxcens as jc
jc.read([1])
def seconds(read):
    began = time.perf_counter()
    read(sys.argv[1])
    return time.perf_counter() - began
print(*(sorted(seconds(read) for _ in range(3))[1] for read in (jc.read, pandas.read_csv)))
"""


def figures() -> Iterator[Figure]:
    small, large = study(2_000_000), study(20_000_000)
    yield Figure("Weibull MLE: replicates a second", large.rate)
    yield Figure("Weibull MLE: seconds of compiling", large.compiling)
    yield Figure("Peak memory at 20 million replicates, MB", large.megabytes, ("<=", 1000))
    yield Figure("Ten times the replicates: times the time", large.seconds / small.seconds, ("<=", 11))
    yield Figure("Ten times the replicates: times the memory", large.megabytes / small.megabytes, ("<=", 1.2))
    longer = study(2_000_000, schemes=CELL | {"n": 500, "k": 110, "r": 240})
    yield Figure("Ten times the units: times the time", longer.seconds / (large.seconds / 10), ("<=", 15))
    yield Figure("Ten times the units: times the memory", longer.megabytes / small.megabytes, ("<=", 1.2))

    sweep = study(200_000, schemes=CELL | {"r": list(range(20, 30)), "t1": np.linspace(0.5, 1.4, 10).tolist()})
    yield Figure("100 cells: times the time of one with as many replicates", sweep.seconds / large.seconds, ("<=", 1.5))
    yield Figure("100 cells: times its compiling", sweep.compiling / large.compiling)
    truth = UNIT_WEIBULL | {"shape": [1.0, 1.5, 2.0], "scale": [0.5, 0.7, 0.9]}
    joint = study(1_000_000, truth=truth, schemes={"kind": "joint-type2", "sizes": [120, 75, 75], "r": 200})
    yield Figure("Joint Type-II: share of the cell's rate per unit", 270 * joint.rate / (50 * large.rate), (">=", 0.5))
    progressive = study(6_000_000, schemes={"kind": "progressive-type2", "n": 50, "removals": [1] * 25})
    yield Figure("Progressive Type-II: share of the cell's rate per unit", progressive.rate / large.rate, (">=", 0.5))
    few, many = (run(sys.executable, "-c", _BATCH_ROUTE, count) for count in (200_000, 2_000_000))
    (_, few_held), (batch_rate, many_held) = (map(float, done.out.split()) for done in (few, many))
    yield Figure("`jc.simulate`, then `jc.fit`: share of the study's rate", batch_rate / large.rate, (">=", 0.5))
    yield Figure(
        "The same, ten times the samples: memory added, over that of the added samples",
        (many.megabytes - few.megabytes) / (many_held - few_held),
    )

    schemes = CELL | {"n": list(range(32, 52, 2)), "r": list(range(20, 30)), "t1": np.linspace(0.5, 1.4, 10).tolist()}
    rate, seconds, compiling, _ = timed_file("plan", {"truth": UNIT_WEIBULL, "schemes": schemes, "replicates": 10_000})
    one_cell = large.seconds / 2 + large.compiling
    yield Figure(
        "A plan of 1,000 designs: times one cell, both with compiling", (seconds + compiling) / one_cell, ("<=", 3)
    )
    yield Figure("The same without compiling", large.rate / rate, ("<=", 3))


def rank_figures() -> Iterator[Figure]:
    def times_as_long(few: str, many: str, replicates: int, **changes: object) -> float:
        rates = medians(
            **{text: lambda text=text: study(replicates, schemes=text, **changes).rate for text in (few, many)}
        )
        return rates[few] / rates[many]

    hybrid = times_as_long("hybrid1(n=40,r=40,t=5)", "hybrid1(n=4000,r=40,t=5)", 4_000_000)
    yield Figure("`hybrid1` with r = 40: the time for n = 4,000 over that for n = 40", hybrid, ("<=", 1.5))
    pair = "type1(n=40,t=0.357)", "type1(n=4000,t=0.003)"
    yield Figure("`type1` with a dozen failures: the same", times_as_long(*pair, 4_000_000))
    yield Figure("The same with `calibrated` limits", times_as_long(*pair, 100, estimators={"interval": "calibrated"}))


def precision_figures() -> Iterator[Figure]:
    double, single = (study(4_000_000, options=["--precision", name]) for name in ("float64", "float32"))
    for measure in ("bias", "mse", "coverage"):
        gaps = [
            abs(a[measure] - b[measure]) / a[f"{measure}_mcse"] for a, b in zip(double.rows, single.rows, strict=True)
        ]
        yield Figure(f"float32 against float64, 4 million replicates: {measure}, in Monte Carlo errors", max(gaps))


def file_figures() -> Iterator[Figure]:
    rng, found = np.random.default_rng(0), {}
    with tempfile.TemporaryDirectory() as folder:
        for rows in (100_000, 1_000_000, 1):
            table = np.column_stack([rng.weibull(2, rows) + 1e-3, rng.random(rows) < 0.7, np.ones(rows)])
            np.savetxt(file := Path(folder, f"{rows}.csv"), table, "%.8g", ",", header="time,status,count", comments="")
            done = run(sys.executable, "-c", _READ, file)
            found[rows] = float(done.out.split()[0]), done.megabytes, float(done.out.split()[1])
        for count in (1, 10**9):
            Path(folder, f"count-{count}.csv").write_text(f"time,status,count\n1,1,1\n2,1,1\n3,0,{count}\n")
        fits = medians(
            **{
                str(count): lambda count=count: jaxcens("fit", Path(folder, f"count-{count}.csv")).seconds
                for count in (1, 10**9)
            }
        )
    yield Figure("Reading a million rows: seconds", found[1_000_000][0])
    yield Figure(
        "Reading a million rows: times `pandas.read_csv`", found[1_000_000][0] / found[1_000_000][2], ("<=", 5)
    )
    yield Figure("Reading a million rows: times the time for 100,000", found[1_000_000][0] / found[100_000][0])
    extra = [found[rows][1] - found[1][1] for rows in (1_000_000, 100_000)]
    yield Figure("Reading a million rows: times the memory for 100,000", extra[0] / extra[1])
    yield Figure("A fit with a count of a billion: times that with a count of one", fits["1000000000"] / fits["1"])
