"""Families made of families: two causes beside the benchmark cell, and a mixture beside the libraries that fit one."""

import contextlib
import io
import time
import warnings
from collections.abc import Callable, Iterator

import jax
import numpy as np
from measuring import Figure, medians, study
from scipy import stats

import jaxcens as jc

_TESTS = 100
_CAUSES = {"distribution": "competing(a=weibull,b=weibull)"}
_CAUSES |= {'"shape[a]"': 0.8, '"scale[a]"': 2.2, '"shape[b]"': 2.0, '"scale[b]"': 1.3}
_MIXTURE = "mixture(weibull(1.4,150),weibull(3.8,900),weights=[0.3,0.7])"
_SCHEME = "type1(n=150,t=1000)"
# The first part's weight, and each part's shape and scale.
Fitter = Callable[[np.ndarray, np.ndarray], tuple[float, ...]]


def _fitters() -> dict[str, Fitter]:
    import surpyval
    from reliability.Fitters import Fit_Weibull_Mixture

    def with_reliability(failed: np.ndarray, running: np.ndarray) -> tuple[float, ...]:
        fit = Fit_Weibull_Mixture(failed, running, show_probability_plot=False, print_results=False)
        return fit.proportion_1, fit.beta_1, fit.alpha_1, fit.beta_2, fit.alpha_2

    def with_surpyval(failed: np.ndarray, running: np.ndarray) -> tuple[float, ...]:
        times, model = np.append(failed, running), surpyval.MixtureModel(dist=surpyval.Weibull, m=2)
        model.fit(x=times, c=(np.arange(len(times)) >= len(failed)).astype(int))
        return model.w[0], *model.params[0][::-1], *model.params[1][::-1]

    return {"reliability": with_reliability, "SurPyval": with_surpyval}


def _loglik(values: tuple[float, ...], failed: np.ndarray, running: np.ndarray) -> float:
    """Minus infinity for a degenerate fit."""
    weights, shapes = (values[0], 1 - values[0]), values[1::2]
    if max(shapes) > 10 * min(shapes) and weights[int(np.argmax(shapes))] * len(failed) < 5:
        return -np.inf
    parts = list(zip(weights, (stats.weibull_min(a, scale=b) for a, b in (values[1:3], values[3:])), strict=True))
    chances = [sum(w * law.pdf(failed) for w, law in parts), sum(w * law.sf(running) for w, law in parts)]
    return np.log(np.concatenate(chances)).sum()


def figures() -> Iterator[Figure]:
    rates = medians(causes=lambda: study(2_000_000, truth=_CAUSES).rate, cell=lambda: study(8_000_000).rate)
    yield Figure(
        "Two Weibull causes: share of the benchmark cell's rate", rates["causes"] / rates["cell"], (">=", 0.333)
    )
    with jax.enable_x64(True):
        samples = jax.tree.map(np.asarray, jc.simulate(1, _MIXTURE, _SCHEME, _TESTS))
    tests = [[np.repeat(rows.time, rows.count.astype(int)) for rows in (one.exact, one.right)] for one in samples]
    ours, best, fastest = jc.fit("mixture(weibull,weibull)", samples).loglik, np.full(_TESTS, -np.inf), 0.0
    for fitter in _fitters().values():
        with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(io.StringIO()):
            began, found = time.perf_counter(), [fitter(*test) for test in tests]
            fastest = max(fastest, _TESTS / (time.perf_counter() - began))
            best = np.fmax(best, [_loglik(values, *test) for values, test in zip(found, tests, strict=True)])
    rate = study(8000, truth=_MIXTURE, schemes=_SCHEME, quantities=["weight[1]"]).rate
    yield Figure("A mixture of two Weibulls, 150 units: replicates a second", rate)
    yield Figure("The same: times a loop over the faster of reliability and SurPyval", rate / fastest, (">=", 1000))
    yield Figure(
        "The same: per cent with a likelihood as high as both of theirs", 100 * np.mean(ours >= best - 1e-6), (">=", 99)
    )
