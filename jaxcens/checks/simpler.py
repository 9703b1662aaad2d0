"""The test of a mixture or a limited population against the simpler family that it contains.

The simpler one lies on the edge of the parameters' range, where the likelihood ratio is not chi-square. So it is
simulated (McLachlan 1987).
"""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxcens.data.observed import Observed
from jaxcens.fitting.batches import Batch
from jaxcens.fitting.result import Fit
from jaxcens.models.status import Status
from jaxcens.numerics.streams import host_stream
from jaxcens.runtime.settings import own_settings
from jaxcens.schemes.again import scheme_for_resamples
from jaxcens.simulation.drawing import drawn_in_blocks
from jaxcens.support.errors import InputError

# Each costs a search from many starts.
_MOST_RESAMPLES = 499


def against_the_simpler(fit: Fit, resamples: int) -> dict[str, Any]:
    """With the `family` that it was tested against, or a `note` on why it was not."""
    procedure, batch = fit.solution.procedure, fit.solution.batch
    simpler = [dataclasses.replace(procedure, model=model) for model in procedure.model.limiting_models]
    found = [(one, estimate) for one in simpler if not (estimate := batch.estimate(one)).status.any()]
    try:
        if not found:
            raise InputError("that has no fit of the same form")
        scheme = scheme_for_resamples(fit.solution.observed)
    except InputError as error:
        return {"note": f"{fit.solution.family.name} was not tested against a simpler family, because {error}."}
    null, estimate = max(found, key=lambda pair: pair[1].loglik.sum())
    with own_settings():
        truth = jax.tree.map(lambda x: np.asarray(x)[..., 0], null.model.distribution(estimate.params))
    blocks = drawn_in_blocks(host_stream(batch.seed), truth, scheme, range(min(resamples, _MOST_RESAMPLES)), "float64")
    tests = jax.tree.map(lambda *x: np.concatenate(x), *blocks)
    tests = Batch(Observed(dataclasses.replace(tests, groups=fit.sample.groups)), procedure, batch.seed)
    small, large = tests.estimate(null), tests.estimate(procedure)
    gains = np.where(np.isin(large.status, (Status.CONVERGED, Status.BEST_IS_A_LIMIT)), large.loglik - small.loglik, 0)
    gains = np.atleast_2d(gains).sum(0)[~np.atleast_2d(small.status).any(0)]
    gain = fit.loglik - estimate.loglik.sum()
    chance = (np.sum(gains >= gain) + 1) / (len(gains) + 1)
    return {"family": null.model.family.name, "statistic": 2 * gain, "p_value": chance, "resamples": len(gains)}
