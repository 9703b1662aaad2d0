"""The estimators by name."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

from jaxcens.bayes.base import BayesEstimator
from jaxcens.bayes.e_bayes import EBayes
from jaxcens.bayes.gibbs import Gibbs
from jaxcens.bayes.importance import Importance
from jaxcens.bayes.lindley import Lindley
from jaxcens.bayes.losses import as_loss
from jaxcens.bayes.model_priors import priors_for
from jaxcens.bayes.nuts import NUTS
from jaxcens.bayes.quadrature import Quadrature
from jaxcens.bayes.tierney_kadane import TierneyKadane
from jaxcens.estimators.amle import ApproximateMLE
from jaxcens.estimators.base import DataPattern, Estimator
from jaxcens.estimators.divergence import Divergence
from jaxcens.estimators.em import ExpectationMaximisation
from jaxcens.estimators.fixed_point import FixedPoint
from jaxcens.estimators.least_squares import LeastSquares
from jaxcens.estimators.maximum_likelihood import MaximumLikelihood
from jaxcens.estimators.own import own_estimator
from jaxcens.estimators.rank_regression import RankRegression
from jaxcens.estimators.spacings import MaximumSpacing
from jaxcens.families import Family
from jaxcens.models.model import Model
from jaxcens.support import notation, user_code
from jaxcens.support.errors import InputError

# An estimator's name, or a user's function from a sample to a distribution or to a dict of estimates.
Method: TypeAlias = str | Callable[..., Family | Mapping[str, Any]]
METHODS: dict[str, type[Estimator]] = {
    method.name: method
    for method in (
        MaximumLikelihood,
        FixedPoint,
        ExpectationMaximisation,
        ApproximateMLE,
        MaximumSpacing,
        RankRegression,
        LeastSquares,
        Divergence,
        Lindley,
        TierneyKadane,
        Quadrature,
        EBayes,
        Gibbs,
        Importance,
        NUTS,
    )
}


def estimator_of(
    method: Any,
    model: Model,
    prior: Any,
    loss: Any,
    optimizer: Any,
    groups: Sequence[str],
    example: Any,
    scheme_of: Any,
) -> Estimator:
    """`example()` gives observations like those to be fitted, on which a user's own function is tried."""
    if user_code.is_reference(method):
        method = user_code.load_function(method, groups=len(groups))
    if callable(method):
        estimator = own_estimator(method, model, tuple(groups), example)
    else:
        estimator = notation.build("method", method, METHODS)
    if optimizer is not None:
        if not isinstance(estimator, MaximumLikelihood):
            raise InputError(f"optimizer= is for the method mle, not {estimator.name}. Leave it out.")
        estimator = dataclasses.replace(estimator, optimizer=optimizer)
    if isinstance(estimator, BayesEstimator):
        return dataclasses.replace(estimator, priors=priors_for(model, prior, groups, scheme_of), loss=as_loss(loss))
    if prior or loss is not None:
        bayes = [name for name, kind in METHODS.items() if issubclass(kind, BayesEstimator)]
        raise InputError(
            f"{estimator.name} takes no {'prior' if prior else 'loss'}. These methods do: {', '.join(bayes)}."
        )
    return estimator


def methods_that_serve(model: Model, like: Estimator, pattern: DataPattern) -> list[str]:
    """With the priors of `like`, if it has any."""
    priors = like.priors if isinstance(like, BayesEstimator) else priors_for(model, None)
    settings: dict[Any, Any] = {Divergence: {"beta": 0.5}}
    settings |= {
        kind: {"priors": priors, "loss": getattr(like, "loss", as_loss(None))}
        for kind in METHODS.values()
        if issubclass(kind, BayesEstimator)
    }
    candidates = [kind(**settings.get(kind, {})) for kind in METHODS.values()]
    return [estimator.name for estimator in candidates if estimator.objection(model, pattern) is None]
