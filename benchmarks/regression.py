"""Regression: a study and one long fit beside R's survreg.fit, and a first fit beside a plain one."""

import shutil
import sys
from collections.abc import Iterator
from pathlib import Path

from measuring import Figure, jaxcens, medians, require_agreement, run, study

_MOTORS = Path(__file__).parent.parent / "examples" / "data" / "motors.csv"
_MODEL, _SLOPE = "life ~ arrhenius(temp,C)", "scale.arrhenius(temp,C)"
_LONG_FIT = """
import sys, time, numpy as np, pandas as pd, jaxcens as jc
rng, rows = np.random.default_rng(0), int(sys.argv[1])
x = {f"x{i}": rng.normal(size=rows) for i in range(20)}
life = rng.weibull(2, rows) * np.exp(0.1 * sum(x.values()))
frame = pd.DataFrame({"time": np.minimum(life, 0.85), "status": 1 * (life <= 0.85), **x})
for _ in range(2):
    began = time.perf_counter()
    table = jc.fit("weibull", frame, model="life ~ " + " + ".join(x), interval="wald").to_pandas()
print(time.perf_counter() - began, table.value["scale.x0"])
"""


def _study_rate() -> float:
    truth = {"distribution": "weibull", "model": _MODEL, "shape": 2.0}
    truth["coefficients"] = {"scale.intercept": -14.0, _SLOPE: 0.65}
    levels = [{"temp": 60, "n": 25}, {"temp": 80, "n": 15}, {"temp": 100, "n": 10}]
    done = study(1_500_000, truth=truth, schemes={"kind": "type1", "t": 2000, "levels": levels}, quantities=[_SLOPE])
    require_agreement("The true slope", done.rows[0]["mean"], 0.65, 0.05)
    return done.rate


def figures(baselines: Path) -> Iterator[Figure]:
    first = medians(
        formula=lambda: jaxcens("fit", _MOTORS, "--model", _MODEL).seconds,
        plain=lambda: jaxcens("fit", _MOTORS).seconds,
    )
    yield Figure(
        "A first `fit --model` on `motors.csv`: times a first plain `fit`", first["formula"] / first["plain"], ("<=", 2)
    )
    half, whole = (run(sys.executable, "-c", _LONG_FIT, rows) for rows in (500_000, 1_000_000))
    seconds, slope = map(float, whole.out.split())
    require_agreement("The true slope", slope, 0.1, 0.01)
    yield Figure("A million rows and 20 covariates, once compiled: seconds", seconds)
    yield Figure("The same: times the memory for half the rows", whole.megabytes / half.megabytes, ("<=", 2))
    if not shutil.which("Rscript"):
        print("Rscript is not installed, so survreg is left out.", file=sys.stderr)
        return
    script = baselines / "survreg_stress.R"
    yield Figure(
        "The same: times as fast as survreg.fit", float(run("Rscript", script, "large").out) / seconds, (">=", 5)
    )
    rates = medians(ours=_study_rate, survreg=lambda: float(run("Rscript", script, "study").out))
    yield Figure("A study of three levels, once compiled: replicates a second", rates["ours"])
    yield Figure("The same: times the rate of survreg.fit", rates["ours"] / rates["survreg"], (">=", 200))
