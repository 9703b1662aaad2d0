"""A plan's truth that is drawn from a prior, anew for each simulated test."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import special

from jaxcens.bayes.joint_priors import joints_of
from jaxcens.bayes.model_priors import priors_for, with_scales
from jaxcens.bayes.numpyro_priors import ByName
from jaxcens.bayes.priors import Prior
from jaxcens.families import Family, as_family
from jaxcens.models.building import model_of_groups
from jaxcens.models.model import Model
from jaxcens.runtime.settings import own_settings
from jaxcens.studies.fields import check_keys
from jaxcens.support.errors import InputError

_FOR_THE_CENTRE = 20_001


def _gamma(shape: Any, rng: np.random.Generator, count: int) -> np.ndarray:
    """By inversion, since NumPy may change how it draws a gamma."""
    return np.maximum(special.gammaincinv(shape, rng.random(count)), 1e-300)


def _drawn_values(priors: Sequence[Prior], seed: Sequence[int], count: int) -> dict[str, Any]:
    rng = np.random.default_rng(seed)
    found: dict[str, Any] = {}
    for joint in joints_of(priors):
        shape, rate, *shares = joint.numbers
        total, parts = _gamma(shape, rng, count) / rate, [_gamma(share, rng, count) for share in shares]
        found |= {name: total * part / sum(parts) for name, part in zip(joint.targets, parts, strict=True)}
    for prior in (x for x in priors if not x.joint):
        if prior.source is None:
            found[prior.target] = _gamma(prior.a, rng, count) / prior.b
            continue
        try:
            source = prior.source.restored() if isinstance(prior.source, ByName) else prior.source
            found[prior.target] = source.sample(jax.random.key(int(rng.random() * 2**31)), (count,))
        except (AttributeError, NotImplementedError):
            raise InputError(f"no truth can be drawn from {prior.text}. Give {prior.target} another prior.") from None
    return found


class PriorTruth(NamedTuple):
    """The parameters that the truth gives values for are known, and the `model` holds them fixed."""

    model: Model
    given: Any

    @classmethod
    def of(cls, entry: Mapping[str, Any]) -> "PriorTruth":
        if entry.keys() & {"model", "stress", "coefficients"}:
            raise InputError("a truth with a prior is of one group under one condition, so it has no model.")
        family = as_family(entry.get("distribution", "weibull"))
        check_keys(entry, ("distribution", "prior", *family.parameters))
        found = cls(model_of_groups(family, {x: entry[x] for x in family.parameters if x in entry}), entry["prior"])
        if any(x.joint and not x.is_proper for x in found.priors):
            raise InputError(
                "no truth can be drawn from this joint prior. Give each parameter its own, or a beta-gamma."
            )
        if vague := [x.target for x in found.priors if not x.is_proper]:
            raise InputError(f"the truth is drawn from its prior, so give {vague[0]} a proper prior, or a value.")
        return found

    @property
    def priors(self) -> tuple[Prior, ...]:
        return priors_for(self.model, self.given)

    def drawn(self, seed: Sequence[int], count: int) -> Family:
        """Return a distribution whose parameters have a value for each of so many tests."""
        with own_settings():
            values, priors = _drawn_values(self.priors, seed, count), self.priors
            links = with_scales(self.model, priors, {x.parameter: x.range.to_link(values[x.target]) for x in priors})
            truths = self.model.family.from_link_values(links, **self.model.fixed)
        return jax.tree.map(lambda x: np.broadcast_to(np.asarray(x, float), count), truths)  # type: ignore[no-any-return]

    def centre(self) -> Family:
        """Return the distribution at each parameter's prior median, for the large-sample theory."""
        with own_settings():
            values = self.drawn([0], _FOR_THE_CENTRE).parameter_values
            return self.model.family(**{name: float(np.median(x)) for name, x in values.items()})
