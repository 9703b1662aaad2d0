"""Degradation models: distributions of life whose rows are measurements of wear."""

from typing import Any

from jaxcens.families.base import Family
from jaxcens.families.degradation.base import from_spelling
from jaxcens.families.degradation.paths import ExponentialPath, PowerPath
from jaxcens.families.degradation.processes import GammaProcess, InverseGaussianProcess, Wiener

PROCESSES: tuple[type[Family], ...] = (Wiener, GammaProcess, InverseGaussianProcess)
PATHS: tuple[type[Family], ...] = (PowerPath, ExponentialPath)
DEGRADATION = {family.name: family for family in (*PROCESSES, *PATHS)}


def __getattr__(name: str) -> Any:
    try:
        return from_spelling(name, DEGRADATION)
    except (ValueError, KeyError):
        raise AttributeError(name) from None
