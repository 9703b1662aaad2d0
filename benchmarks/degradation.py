"""Degradation: a study beside a SciPy loop, a first fit with two random effects, how that grows, and coverage."""

import json
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from measuring import Figure, jaxcens, medians, require_agreement, run, study
from scipy import optimize, special, stats

import jaxcens as jc

_LOOPED, _TESTS = 2000, 1000
_PATH = """
import jax.numpy as jnp
import jaxcens as jc

class Drop(jc.Path):
    rate = jc.positive()
    loss = jc.positive()

    def level(self, t):
        return self.loss * jnp.expm1(-self.rate * t)
"""
_MODEL = ["--model", "rate ~ arrhenius(celsius,C) + (1|unit)", "--model", "loss ~ (1|unit)", "--at", "celsius=80"]
_TIMES = np.arange(1.0, 9)


def _amplifiers(file: Path, units: int) -> None:
    """Write simulated readings that have the size and the model of Meeker and Escobar's (1998) device B."""
    rng, lines = np.random.default_rng(0), ["unit,celsius,hours,drop"]
    for unit in range(units):
        celsius, last = [(150, 4000), (195, 2000), (195, 2000), (237, 1000), (237, 1000)][unit % 5]
        one, other = rng.normal(size=2)
        rate = np.exp(8.95 - 0.667 * 11604.5 / (celsius + 273.15) + 0.39 * one)
        hours = np.arange(125, last + 1, 125)
        drops = np.exp(0.35 - 0.07 * one + 0.11 * other) * np.expm1(-rate * hours) + rng.normal(0, 0.024, len(hours))
        lines += [f"{unit},{celsius},{t},{x:.5f}" for t, x in zip(hours, drops, strict=True)]
    file.write_text("\n".join(lines))


def figures(baselines: Path) -> Iterator[Figure]:
    truth = {"distribution": "gamma-process", "rate": 2.0, "power": 1.0, "dispersion": 0.07, "threshold": 10.0}
    fields = {"truth": truth, "schemes": "measured(n=15,every=0.25,until=4)", "estimators": "mle"}

    def looped() -> dict:
        return json.loads(run(sys.executable, baselines / "gamma_process_loop.py", _LOOPED).out)

    theirs, ours = looped(), [row["mean"] for row in study(100_000, **fields).rows]
    require_agreement("The SciPy loop", ours, theirs["mean"], 4 * np.array(theirs["sd"]) / _LOOPED**0.5)
    rates = medians(ours=lambda: study(1_000_000, **fields).rate, theirs=lambda: looped()["rate"])
    what = "A gamma process, 15 units read 16 times"
    yield Figure(f"{what}: replicates a second", rates["ours"])
    yield Figure("The same: times the rate of a SciPy loop", rates["ours"] / rates["theirs"], (">=", 100))
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "drop.py").write_text(_PATH)

        def fitted(units: int):
            _amplifiers(file := Path(folder, "amplifiers.csv"), units)
            reading = "--specimen", "unit", "--measure", "drop", "--threshold=-0.5"
            return jaxcens("fit", file, *reading, "--dist", f"{folder}/drop.py:Drop", *_MODEL)

        unit = medians(one=lambda: run(sys.executable, "-c", "import jax").seconds)["one"]
        few, many, most = map(fitted, (34, 340, 3400))
    yield Figure("Your own path with two effects, 34 units, first: times `import jax`", few.seconds / unit, ("<=", 25))
    for count, more, fewer in (("340", many, few), ("3,400", most, many)):
        yield Figure(f"{count} units: times the time for a tenth as many", more.seconds / fewer.seconds, ("<=", 12))
        yield Figure(f"{count} units: times the memory for a tenth", more.megabytes / fewer.megabytes, ("<=", 12))


def _repeated(values: np.ndarray) -> jc.Sample:
    return jc.Sample.from_readings(np.tile(_TIMES, 10), values.ravel(), np.repeat(np.arange(10), len(_TIMES)))


def _process(rng: np.random.Generator) -> jc.Fit:
    moves = rng.gamma(0.5 * np.diff(_TIMES**1.2, prepend=0) / 0.1, 0.1, (10, len(_TIMES)))
    return jc.fit(jc.GammaProcess, _repeated(moves.cumsum(1)), threshold=10)


def _path(rng: np.random.Generator) -> jc.Fit:
    values = 1 + 0.5 * np.exp(0.3 * rng.normal(size=(10, 1))) * _TIMES**1.2 + rng.normal(0, 0.2, (10, len(_TIMES)))
    return jc.fit(jc.PowerPath, _repeated(values), model="rate ~ (1|unit)", threshold=11, seed=int(rng.integers(2**31)))


def _destructive(rng: np.random.Generator) -> jc.Fit:
    times = np.repeat([0.0, 2, 4, 6, 8], 2)
    sample = jc.Sample.from_readings(times, 80 * np.exp(-0.1 * times + rng.normal(0, 0.08, len(times))))
    known = {"fix": {"power": 1}, "errors": "lognormal", "threshold": 35}
    return jc.fit(jc.ExponentialPath, sample, seed=int(rng.integers(2**31)), **known)


_Z = stats.norm.ppf(0.9)
# Each design with its true B10 life.
DESIGNS = {
    "A gamma process": (_process, optimize.brentq(lambda t: special.gammainc(5 * t**1.2, 100) - 0.9, 1, 100)),
    "A path with a random rate": (_path, (20 / np.exp(0.3 * _Z)) ** (1 / 1.2)),
    "A destructive test": (_destructive, (np.log(80 / 35) - 0.08 * _Z) / 0.1),
}


def coverage_figures(count: int = _TESTS) -> Iterator[Figure]:
    """NumPy draws each test of 10 units. A limit that is not found counts as a miss."""
    warnings.simplefilter("ignore")
    for what, (fitted, truth) in DESIGNS.items():
        fits = (fitted(np.random.default_rng([7, i])) for i in range(count))
        limits = np.array([[fit.interval("quantile(0.1)", method) for method in (None, "profile")] for fit in fits])
        default, profile = 100 * ((limits[..., 0] <= truth) & (truth <= limits[..., 1])).mean(0)
        yield Figure(f"{what}: per cent covered by the default limits", default, (">=", 93))
        yield Figure(f"{what}: the same by profile limits", profile)
