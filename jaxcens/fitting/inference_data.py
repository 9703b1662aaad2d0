"""A sampler's fit in ArviZ's form."""

from typing import Any

import jax
import numpy as np

from jaxcens.fitting.estimates import Estimates
from jaxcens.fitting.residuals import by_unit, pointwise_loglik
from jaxcens.fitting.wear_residuals import readings_at_draws
from jaxcens.support.errors import warn
from jaxcens.support.version import __version__

# Two gigabytes of log-likelihoods.
_MOST_VALUES = 2**28


def sampled(fit: Estimates) -> dict[str, np.ndarray]:
    """The draws of all in one sample's table that is not held fixed, with the axes (chain, draw)."""
    held = fit.solution.model.held
    free = (x for x in fit.solution.requests if not (x.quantity.kind == "parameter" and x.quantity.argument in held))
    return {name: fit.draws(name) for request in free for name, _ in request.columns}


def _of_lots(_: None, procedure: Any, sample: Any, __: Any, draws: Any) -> Any:
    model = procedure.model
    loglik = model.group_loglik(model.observations(sample))
    return jax.lax.map(lambda params: loglik.posterior(model.structure.predictors(params))[0], draws)


def _log_likelihood(fit: Estimates, shape: tuple[int, ...]) -> np.ndarray | None:
    """With the axes (chain, draw, unit). The units are in the order of the user's rows.

    With lots it has a value for each lot instead, since only those are independent.
    """
    rows, fitted = fit.solution.observed.as_given, fit.distribution
    if fitted_repair := fit.solution.family.traits.repair:
        warn(f"under {fitted_repair} repair a row's likelihood rests on those before it, so LOO is not offered.")
        return None
    if rows.usage:
        warn("the log-likelihood of each unit is not kept where running units have only an age, so LOO is not offered.")
        return None
    if fit.solution.model.lots:
        draws = tuple(x.reshape(-1, *x.shape[2:]) for x in fit.solution.estimate.details.params)
        return fit.solution.batch.run(_of_lots, None, fit.solution.procedure, draws).reshape(*shape, -1)
    if rows.count.sum() * np.prod(shape) > _MOST_VALUES:
        warn(f"the log-likelihoods of {rows.count.sum():,.0f} units are too many to keep. For LOO, take fewer draws.")
        return None

    if rows.value is not None:
        draws = tuple(x.reshape(-1, *x.shape[2:]) for x in fit.solution.estimate.details.params)
        each = np.repeat(readings_at_draws(fit.solution, rows, draws), rows.count.astype(int), axis=-1)
        return by_unit(each, rows).reshape(*shape, -1)

    def by_draw(name: str) -> np.ndarray:
        draws = fit.draws(name)
        return draws.reshape(*draws.shape[:-2], -1).T

    draws = jax.tree.unflatten(jax.tree.structure(fitted), list(map(by_draw, fitted.parameter_values)))
    each = np.repeat(pointwise_loglik(draws, rows), rows.count.astype(int), axis=-1)
    return by_unit(each, rows).reshape(*shape, -1)


def inference_data(fit: Estimates) -> Any:
    fit.solution.require_one("to_arviz")
    # A slash would make a group of its own in a netCDF file.
    posterior = {name.replace("/", " over "): draws for name, draws in sampled(fit).items()}
    try:
        import arviz
    except ImportError:
        raise ImportError("to_arviz needs ArviZ. Install it with: pip install arviz") from None
    shape = next(iter(posterior.values())).shape
    groups = {"posterior": posterior}
    if np.ndim(diverging := fit.solution.estimate.details.divergences) > 2:
        groups["sample_stats"] = {"diverging": diverging.reshape(*shape, -1).any(-1)}
    if (log_likelihood := _log_likelihood(fit, shape)) is not None:
        groups["log_likelihood"] = {"life": log_likelihood}
    dims = {"life": ["lot" if fit.solution.model.lots else "unit"]}
    is_old = arviz.__version__.startswith("0.")
    found = arviz.from_dict(**groups, dims=dims) if is_old else arviz.from_dict(groups, dims=dims)
    diagnostics = fit.diagnostics if isinstance(fit.diagnostics, dict) else {}
    found["posterior"].attrs.update(inference_library="jaxcens", inference_library_version=__version__)
    found["posterior"].attrs.update({name: float(x) for name, x in diagnostics.items() if isinstance(x, int | float)})
    return found
