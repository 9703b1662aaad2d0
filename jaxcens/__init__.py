"""Censored life tests in JAX. The names here are the whole public interface; the modules behind them may change.

Each name is imported on first use, so that `jaxcens --help` does not wait for JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

from jaxcens.support.version import __version__ as __version__

_HOMES = {
    "bayes.nuts": ["factor"],
    "checks.comparison": ["compare"],
    "checks.family": ["check_family"],
    "checks.goodness": ["goodness_of_fit"],
    "checks.gradients": ["check_gradients"],
    "checks.nonparametric": ["kaplan_meier", "turnbull"],
    "support.errors": ["InputError", "NoEstimateError"],
    "estimators.traceable": ["MLE", "mle"],
    "families": ["Family", "competing", "limited", "mixture"],
    "families.ranges": ["bounded", "positive", "real"],
    "fitting.fit": ["fit"],
    "fitting.real_data": ["censor", "side_by_side"],
    "fitting.result": ["Fit"],
    "output.load": ["load"],
    "reading.read": ["read"],
    "output.report": ["report"],
    "models.likelihood": ["loglik", "observed_information", "score"],
    "papers.reproduce": ["reproduce"],
    "planning.plan": ["plan"],
    "planning.prediction": ["predict"],
    "data.sample": ["Sample"],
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
        "AdaptiveProgressiveType2",
        "GeneralizedProgressiveHybrid",
        "BinomialRemovals",
        "GeneralizedProgressiveHybrid2",
        "ImprovedAdaptiveProgressive",
        "UnifiedProgressiveHybrid",
        "JointProgressiveType2",
        "ProgressiveFirstFailure",
        "ProgressiveHybrid1",
        "ProgressiveHybrid2",
        "ProgressiveType1Interval",
        "ProgressiveType2",
        "RandomCensoring",
    ],
    "schemes.levels": ["Levels"],
    "models.regression": ["Regression"],
    "schemes.own_rule": ["Rule"],
    "models.simulation": ["expected_information", "simulate"],
    "models.status": ["Status"],
    "studies.result": ["Study"],
    "studies.run": ["study"],
}
_HOME_OF = {name: f"jaxcens.{module}" for module, names in _HOMES.items() for name in names}

if TYPE_CHECKING:
    from jaxcens import datasets as datasets
    from jaxcens import plots as plots
    from jaxcens.bayes.nuts import factor as factor
    from jaxcens.checks.comparison import compare as compare
    from jaxcens.checks.family import check_family as check_family
    from jaxcens.checks.goodness import goodness_of_fit as goodness_of_fit
    from jaxcens.checks.gradients import check_gradients as check_gradients
    from jaxcens.checks.nonparametric import kaplan_meier as kaplan_meier
    from jaxcens.checks.nonparametric import turnbull as turnbull
    from jaxcens.data.sample import Sample as Sample
    from jaxcens.estimators.traceable import MLE as MLE
    from jaxcens.estimators.traceable import mle as mle
    from jaxcens.families import Family as Family
    from jaxcens.families import competing as competing
    from jaxcens.families import limited as limited
    from jaxcens.families import mixture as mixture
    from jaxcens.families.catalogue import *  # noqa: F403
    from jaxcens.families.ranges import bounded as bounded
    from jaxcens.families.ranges import positive as positive
    from jaxcens.families.ranges import real as real
    from jaxcens.fitting.fit import fit as fit
    from jaxcens.fitting.real_data import censor as censor
    from jaxcens.fitting.real_data import side_by_side as side_by_side
    from jaxcens.fitting.result import Fit as Fit
    from jaxcens.models.likelihood import loglik as loglik
    from jaxcens.models.likelihood import observed_information as observed_information
    from jaxcens.models.likelihood import score as score
    from jaxcens.models.regression import Regression as Regression
    from jaxcens.models.simulation import expected_information as expected_information
    from jaxcens.models.simulation import simulate as simulate
    from jaxcens.models.status import Status as Status
    from jaxcens.output.load import load as load
    from jaxcens.output.report import report as report
    from jaxcens.papers.reproduce import reproduce as reproduce
    from jaxcens.planning.plan import plan as plan
    from jaxcens.planning.prediction import predict as predict
    from jaxcens.reading.read import read as read
    from jaxcens.schemes import AdaptiveProgressiveType2 as AdaptiveProgressiveType2
    from jaxcens.schemes import BinomialRemovals as BinomialRemovals
    from jaxcens.schemes import Complete as Complete
    from jaxcens.schemes import GeneralizedHybrid1 as GeneralizedHybrid1
    from jaxcens.schemes import GeneralizedHybrid2 as GeneralizedHybrid2
    from jaxcens.schemes import GeneralizedProgressiveHybrid as GeneralizedProgressiveHybrid
    from jaxcens.schemes import GeneralizedProgressiveHybrid2 as GeneralizedProgressiveHybrid2
    from jaxcens.schemes import Hybrid1 as Hybrid1
    from jaxcens.schemes import Hybrid2 as Hybrid2
    from jaxcens.schemes import ImprovedAdaptiveProgressive as ImprovedAdaptiveProgressive
    from jaxcens.schemes import JointProgressiveType2 as JointProgressiveType2
    from jaxcens.schemes import JointType2 as JointType2
    from jaxcens.schemes import MultiplyType2 as MultiplyType2
    from jaxcens.schemes import ProgressiveFirstFailure as ProgressiveFirstFailure
    from jaxcens.schemes import ProgressiveHybrid1 as ProgressiveHybrid1
    from jaxcens.schemes import ProgressiveHybrid2 as ProgressiveHybrid2
    from jaxcens.schemes import ProgressiveType1Interval as ProgressiveType1Interval
    from jaxcens.schemes import ProgressiveType2 as ProgressiveType2
    from jaxcens.schemes import RandomCensoring as RandomCensoring
    from jaxcens.schemes import Scheme as Scheme
    from jaxcens.schemes import Type1 as Type1
    from jaxcens.schemes import Type2 as Type2
    from jaxcens.schemes import UnifiedHybrid as UnifiedHybrid
    from jaxcens.schemes import UnifiedProgressiveHybrid as UnifiedProgressiveHybrid
    from jaxcens.schemes.levels import Levels as Levels
    from jaxcens.schemes.own_rule import Rule as Rule
    from jaxcens.studies.result import Study as Study
    from jaxcens.studies.run import study as study
    from jaxcens.support.errors import InputError as InputError
    from jaxcens.support.errors import NoEstimateError as NoEstimateError
else:

    def _families() -> dict[str, type]:
        return {family.__name__: family for family in importlib.import_module("jaxcens.families").FAMILIES.values()}

    def __getattr__(name: str) -> Any:
        if name in ("datasets", "plots"):
            return importlib.import_module(f"jaxcens.{name}")
        if name == "__all__":
            return __dir__()
        if name in _HOME_OF:
            globals()[name] = getattr(importlib.import_module(_HOME_OF[name]), name)
        elif name[:1].isupper() and name in _families():
            globals()[name] = _families()[name]
        else:
            raise AttributeError(f"module 'jaxcens' has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted([*_HOME_OF, *_families(), "datasets", "plots"])
