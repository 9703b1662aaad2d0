"""Censored life tests in JAX. The names here are the whole public interface; the modules behind them may change.

Each name is imported on first use, so that `jaxcens --help` does not wait for JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

_HOMES = {
    "bayes.nuts": ["factor"],
    "checks.gradients": ["check_gradients"],
    "errors": ["InputError", "NoEstimateError"],
    "estimators.traceable": ["MLE", "mle"],
    "families": ["Exponential", "Family", "Rayleigh", "Weibull"],
    "fitting.fit": ["fit"],
    "fitting.result": ["Fit"],
    "io.read": ["read"],
    "likelihood": ["loglik", "observed_information", "score"],
    "papers.reproduce": ["reproduce"],
    "sample": ["Sample"],
    "schemes": [
        "Complete",
        "GeneralizedHybrid1",
        "GeneralizedHybrid2",
        "Hybrid1",
        "Hybrid2",
        "JointType2",
        "MultiplyType2",
        "Scheme",
        "Type1",
        "Type2",
        "UnifiedHybrid",
    ],
    "simulation": ["expected_information", "simulate"],
    "status": ["Status"],
    "studies.result": ["Study"],
    "studies.run": ["study"],
}
_HOME_OF = {name: f"jaxcens.{module}" for module, names in _HOMES.items() for name in names}

if TYPE_CHECKING:
    from jaxcens import datasets as datasets
    from jaxcens.bayes.nuts import factor as factor
    from jaxcens.checks.gradients import check_gradients as check_gradients
    from jaxcens.errors import InputError as InputError
    from jaxcens.errors import NoEstimateError as NoEstimateError
    from jaxcens.estimators.traceable import MLE as MLE
    from jaxcens.estimators.traceable import mle as mle
    from jaxcens.families import Exponential as Exponential
    from jaxcens.families import Family as Family
    from jaxcens.families import Rayleigh as Rayleigh
    from jaxcens.families import Weibull as Weibull
    from jaxcens.fitting.fit import fit as fit
    from jaxcens.fitting.result import Fit as Fit
    from jaxcens.io.read import read as read
    from jaxcens.likelihood import loglik as loglik
    from jaxcens.likelihood import observed_information as observed_information
    from jaxcens.likelihood import score as score
    from jaxcens.papers.reproduce import reproduce as reproduce
    from jaxcens.sample import Sample as Sample
    from jaxcens.schemes import Complete as Complete
    from jaxcens.schemes import GeneralizedHybrid1 as GeneralizedHybrid1
    from jaxcens.schemes import GeneralizedHybrid2 as GeneralizedHybrid2
    from jaxcens.schemes import Hybrid1 as Hybrid1
    from jaxcens.schemes import Hybrid2 as Hybrid2
    from jaxcens.schemes import JointType2 as JointType2
    from jaxcens.schemes import MultiplyType2 as MultiplyType2
    from jaxcens.schemes import Scheme as Scheme
    from jaxcens.schemes import Type1 as Type1
    from jaxcens.schemes import Type2 as Type2
    from jaxcens.schemes import UnifiedHybrid as UnifiedHybrid
    from jaxcens.simulation import expected_information as expected_information
    from jaxcens.simulation import simulate as simulate
    from jaxcens.status import Status as Status
    from jaxcens.studies.result import Study as Study
    from jaxcens.studies.run import study as study
else:
    __all__ = sorted([*_HOME_OF, "datasets"])

    def __getattr__(name: str) -> Any:
        if name == "datasets":
            return importlib.import_module("jaxcens.datasets")
        if name not in _HOME_OF:
            raise AttributeError(f"module 'jaxcens' has no attribute {name!r}")
        globals()[name] = getattr(importlib.import_module(_HOME_OF[name]), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return __all__
