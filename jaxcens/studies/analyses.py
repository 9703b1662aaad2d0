"""An entry of a study's estimators: its sweeps, and priors that are centred on the truth."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxcens.bayes.joint_priors import is_jeffreys
from jaxcens.bayes.model_priors import EVERY, priors_for, targets_of
from jaxcens.bayes.priors import CENTRED, Centred
from jaxcens.models.model import Model
from jaxcens.quantities.conditions import named_estimands
from jaxcens.studies.fields import sweep
from jaxcens.studies.respelling import TruthByGroup, agreed
from jaxcens.studies.truths import Setting
from jaxcens.support import notation
from jaxcens.support.errors import InputError, located, positive_number

_SWEPT = ("method", "prior", "loss", "interval")


def swept(entry: Any) -> list[dict[str, Any]]:
    """A list of methods, priors, losses or intervals sweeps, as does a list for one parameter's prior."""
    settings = dict(entry) if isinstance(entry, Mapping) else {"method": entry}
    lists = {key: list(x) if isinstance(x, list | tuple) else [x] for key, x in settings.items() if key in _SWEPT}
    if "prior" in lists:
        lists["prior"] = [one for prior in lists["prior"] for one in _priors(prior)]
    return [settings | values for values in sweep(lists)]


def _priors(prior: Any) -> list[Any]:
    if not isinstance(prior, Mapping):
        return [prior]
    with located("prior"):
        return list(sweep({name: x if isinstance(x, list | tuple) else [x] for name, x in prior.items()}))


def _is_centred(prior: Any) -> bool:
    return isinstance(prior, str) and prior.strip().lower().startswith((CENTRED, "centered"))


def _settings_in(entry: Any) -> list[Any]:
    if isinstance(entry, Mapping | list | tuple):
        return [x for own in (entry.values() if isinstance(entry, Mapping) else entry) for x in _settings_in(own)]
    return [entry]


def knows_the_truth(entry: Any) -> bool:
    return any(map(_is_centred, _settings_in(entry)))


def rests_on_the_scheme(entry: Any) -> bool:
    return any(map(is_jeffreys, _settings_in(entry)))


def _true_values(name: str, model: Model, setting: Setting) -> dict[str, float]:
    """Return the true value under that name; or where the groups or parts differ, under each one's own name."""
    groups = setting.scheme.group_labels
    if name in setting.truth.parameter_values and model.design.columns:
        found = {name: agreed([setting.truth.parameter_values[name]])}
    else:
        truth = TruthByGroup(getattr(setting.dist, "clean", setting.dist), setting.scheme)
        names = [x for x in targets_of(model) if x.startswith(f"{name}[") and name not in targets_of(model)] or [name]
        requests = named_estimands(names, model, groups)
        found = {column: truth.value_of(one, g, model) for one in requests for column, g in one.columns}
    if np.isnan(list(found.values())).any():
        raise InputError(
            "it is centred on the truth, which is of another family or has no one value for it. Give the prior's "
            "numbers."
        )
    return found if np.isnan(common := agreed(list(found.values()))) else {name: common}


def with_the_truth(prior: Any, model: Model, setting: Setting) -> Any:
    """`centred(v)` is the gamma prior with the true value as its mean and the variance v. Alone, it is for all."""
    if _is_centred(prior):
        prior = dict.fromkeys(model.estimated, prior)
    if not isinstance(prior, Mapping):
        return prior
    if _is_centred(for_all := prior.get(EVERY)):
        own = {name: x for name, x in prior.items() if name != EVERY}
        rates = [name.replace("rate", "scale", 1) for name in own if name.startswith("rate")]
        prior = {name: for_all for name in model.estimated if not name.startswith(tuple(rates))} | own
    priors_for(model, {name: "flat" if _is_centred(x) else x for name, x in prior.items()}, setting.scheme.group_labels)
    found: dict[str, Any] = {}
    for name, text in ((name, x) for name, x in prior.items() if _is_centred(x)):
        with located(f"prior for {name}"):
            variance = notation.invoke(lambda variance: positive_number("variance", variance), notation.parse(text))
            found |= {own: Centred(x, variance) for own, x in _true_values(name, model, setting).items()}
    return found | {name: x for name, x in prior.items() if not _is_centred(x)}
