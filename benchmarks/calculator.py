"""`jaxcens evaluate`: the wait for it, and how often a system's limits cover."""

import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from measuring import Figure, jaxcens, medians, run
from scipy import optimize

import jaxcens as jc

_SETS = 400
_SHAPES, _SCALES = np.array([1.0, 1.5, 3.0]), np.array([9.0, 4.0, 2.0])
_PLANT = "series(pumps=parallel(weibull(2,1000),weibull(2,1000)),fans=k-of-n(2,3,exponential(5000)))"


def _waits() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        jc.fit(jc.Weibull, jc.datasets.bearings()).save(saved := Path(folder, "fit.json"))

        def seconds(what: object) -> float:
            return jaxcens("evaluate", what, cache=Path(folder, "cache")).seconds

        for name, what in {"A known distribution": "weibull(2,1000)", "A system": _PLANT, "A saved fit": saved}.items():
            seconds(what)
            own = medians(ours=lambda x=what: seconds(x), unit=lambda: run(sys.executable, "-c", "import jax").seconds)
            yield Figure(f"{name}: times `import jax`", own["ours"] / own["unit"], ("<=", 2))


def _coverage(copies: int, failures: int) -> float:
    shapes, scales = np.tile(_SHAPES, copies), np.tile(_SCALES, copies)
    truth = optimize.brentq(lambda t: ((t / scales) ** shapes).sum() + np.log(0.9), 0, 9)
    rng, covered = np.random.default_rng(failures), 0
    for _ in range(_SETS):
        lives = np.sort(scales[:, None] * rng.weibull(shapes[:, None], (len(shapes), 2 * failures)))
        samples = (jc.Sample.from_times(np.minimum(x, x[failures - 1]), x <= x[failures - 1]) for x in lives)
        system = jc.series(*(jc.fit(jc.Weibull, x, interval="wald") for x in samples))
        entry = jc.evaluate(system, "quantile(0.1)").estimates["quantile(0.1)"]
        covered += entry["lower"] <= truth <= entry["upper"]
    return 100 * covered / _SETS


def figures() -> Iterator[Figure]:
    yield from _waits()
    for copies, failures in ((1, 5), (3, 5), (1, 20), (3, 20)):
        what = f"{3 * copies} fits in series, {failures} failures each: per cent covered"
        yield Figure(what, _coverage(copies, failures), (">=", 93))
