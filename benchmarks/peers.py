"""The other Python libraries, each fitting the same simulated tests in a loop on one core."""

import sys
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import numpy as np
from measuring import CELL, Figure, jaxcens, medians, require_agreement, run, study

import jaxcens as jc

TESTS = 40
BEARINGS = Path(__file__).parent.parent / "examples" / "data" / "bearings-23.csv"
_FIRST_FIT = (
    "import sys, lifelines, pandas; lifelines.WeibullFitter().fit(pandas.read_csv(sys.argv[1]).time).print_summary()"
)
Fitter = Callable[[np.ndarray, np.ndarray], tuple[float, float]]


def simulated_tests(dist: jc.Family, count: int) -> tuple[list[tuple[np.ndarray, np.ndarray]], jc.Fit]:
    """Each test's failure times and running times, and jaxcens's fits."""
    with jax.enable_x64(True):
        scheme = jc.UnifiedHybrid(**{key: value for key, value in CELL.items() if key != "kind"})
        samples = jax.tree.map(np.asarray, jc.simulate(1, dist, scheme, count))
    tests = [tuple(np.repeat(rows.time, rows.count.astype(int)) for rows in (one.exact, one.right)) for one in samples]
    return tests, jc.fit(type(dist), samples)


def fitters() -> dict[str, Fitter]:
    import lifelines
    import surpyval
    from reliability.Fitters import Fit_Weibull_2P
    from scipy import stats

    def with_scipy(failed: np.ndarray, running: np.ndarray) -> tuple[float, float]:
        return stats.weibull_min.fit(stats.CensoredData(failed, right=running), floc=0)[::2]

    def with_lifelines(failed: np.ndarray, running: np.ndarray) -> tuple[float, float]:
        times = np.append(failed, running)
        fit = lifelines.WeibullFitter().fit(times, np.arange(len(times)) < len(failed))
        return fit.rho_, fit.lambda_

    def with_surpyval(failed: np.ndarray, running: np.ndarray) -> tuple[float, float]:
        times = np.append(failed, running)
        return surpyval.Weibull.fit(x=times, c=(np.arange(len(times)) >= len(failed)).astype(int)).params[::-1]

    def with_reliability(failed: np.ndarray, running: np.ndarray) -> tuple[float, float]:
        fit = Fit_Weibull_2P(failed, running, show_probability_plot=False, print_results=False)
        return fit.beta, fit.alpha

    return {
        "SciPy": with_scipy,
        "lifelines": with_lifelines,
        "SurPyval": with_surpyval,
        "reliability": with_reliability,
    }


def figures() -> Iterator[Figure]:
    warnings.simplefilter("ignore")
    tests, fit = simulated_tests(jc.Weibull(1.0, 1.0), TESTS)
    ours = np.column_stack([fit.estimate("shape"), fit.estimate("scale")])
    rate = study(8_000_000).rate
    their_rates = {}
    for name, fitter in fitters().items():
        fitter(*tests[0])
        began = time.perf_counter()
        theirs = np.array([fitter(*test) for test in tests])
        their_rate = their_rates[name] = TESTS / (time.perf_counter() - began)
        require_agreement(name, ours, theirs, 2e-3)
        yield Figure(f"Weibull MLE: times the rate of {name} on one core", rate / their_rate, peer=f"{name} (one core)")

    one = jc.fit(jc.Weibull, fit.sample[0])
    seconds = {}
    for interval in ("bootstrap", "calibrated"):
        one.interval("quantile(0.1)", interval)
        began = time.perf_counter()
        jc.fit(jc.Weibull, fit.sample[1], seed=1).interval("quantile(0.1)", interval)
        seconds[interval] = time.perf_counter() - began
    yield Figure("One `calibrated` interval for 50 units, once compiled: seconds", seconds["calibrated"], ("<=", 1))
    yield Figure(
        "Bootstrap: times the rate of a loop over the fastest of those",
        9999 / seconds["bootstrap"] / max(their_rates.values()),
    )
    first = medians(
        ours=lambda: jaxcens("fit", BEARINGS).seconds,
        theirs=lambda: run(sys.executable, "-c", _FIRST_FIT, BEARINGS).seconds,
    )
    yield Figure(
        "A first `jaxcens fit`: times importing lifelines and fitting", first["ours"] / first["theirs"], ("<=", 1.5)
    )
