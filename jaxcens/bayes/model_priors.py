"""From the priors that a user names to one for each thing that a model estimates."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.bayes.jeffreys import Jeffreys
from jaxcens.bayes.joint_priors import (
    ALL,
    JEFFREYS,
    JointPrior,
    dirichlet_gamma,
    is_jeffreys,
    is_own_prior,
    joints_of,
    names_in,
    own_prior,
)
from jaxcens.bayes.priors import Prior, as_prior
from jaxcens.families.composite import Leaf
from jaxcens.families.ranges import CORRELATION, POSITIVE
from jaxcens.formulas.effects import MOST_EFFECTS, entry_names
from jaxcens.models.model import Model
from jaxcens.numerics.derivatives import Vector
from jaxcens.numerics.vector import choose
from jaxcens.quantities.names import rates_of
from jaxcens.support.errors import InputError, located, look_up, unknown

# The key of a prior for every parameter that has none of its own.
EVERY = "*"
# On the log scale, this allows lots whose lives differ by a factor of a hundred.
SPREAD_PRIOR = "halfnormal(2)"
_CORRELATION_PRIOR = "uniform(-1,1)"


@dataclasses.dataclass(frozen=True)
class GroupPriors(Prior):
    """One parameter's prior in `each` group. Unless `lanes` has their numbers, groups lie on the last axis but one."""

    each: tuple[Prior, ...] = ()
    labels: tuple[str, ...] = ()
    lanes: Any = dataclasses.field(default=None, compare=False)

    @classmethod
    def of(cls, each: Sequence[Prior], labels: Sequence[str] = ()) -> "GroupPriors":
        first, sources = each[0], tuple(x.source for x in each)
        return cls(
            first.target,
            first.range,
            first.text if len({x.text for x in each}) == 1 else "",
            min(x.a for x in each),
            max(x.b for x in each),
            sources if any(x is not None for x in sources) else None,
            support=(min(x.support[0] for x in each), max(x.support[1] for x in each)),
            rate_of=first.rate_of,
            each=tuple(each),
            labels=tuple(labels),
        )

    def _own(self, function: Callable[[Prior], Any]) -> Any:
        lanes = np.arange(len(self.each))[:, None] if self.lanes is None else self.lanes
        found = function(self.each[0])
        for g, prior in enumerate(self.each[1:], 1):
            found = choose(lanes == g, function(prior), found)
        return found

    def named(self) -> dict[str, Prior]:
        return {f"{self.target}[{label}]": prior for label, prior in zip(self.labels, self.each, strict=True)}

    def in_groups(self, numbers: Any) -> Prior:
        return self.each[numbers] if isinstance(numbers, int) else dataclasses.replace(self, lanes=numbers)

    @property
    def values(self) -> tuple[Any, Any]:
        return self._own(lambda x: (x.values[0], jnp.maximum(x.values[1], jnp.finfo(jnp.result_type(float)).tiny)))  # type: ignore[no-any-return]

    @property
    def numbers(self) -> tuple[Any, ...]:
        return tuple(x.numbers for x in self.each)

    def without_numbers(self) -> Prior:
        return self.of([x.without_numbers() for x in self.each])

    def with_numbers(self, numbers: tuple[Any, ...]) -> Prior:
        return self.of(list(map(Prior.with_numbers, self.each, numbers)))

    @property
    def is_flat(self) -> bool:
        return all(x.is_flat for x in self.each)

    @property
    def is_proper(self) -> bool:
        return all(x.is_proper for x in self.each)

    @property
    def is_bounded(self) -> bool:
        return any(x.is_bounded for x in self.each)

    def allows(self, link_value: Array) -> Array:
        return self._own(lambda x: x.allows(link_value))  # type: ignore[no-any-return]

    def from_coordinate(self, u: Array) -> tuple[Array, Any]:
        return self._own(lambda x: x.from_coordinate(u)) if self.is_bounded else (u, 0)  # type: ignore[no-any-return]

    def to_coordinate(self, link_value: Array) -> Array:
        return self._own(lambda x: x.to_coordinate(link_value))  # type: ignore[no-any-return]

    def log_density(self, link_value: Array) -> Array:
        # Each prior is shown only values that it allows, lest another group's spoil its derivatives.
        return self._own(
            lambda x: x.log_density(jnp.where(x.allows(link_value), link_value, x.from_coordinate(0 * link_value)[0]))
        )  # type: ignore[no-any-return]


def targets_of(model: Model) -> dict[str, tuple[str, Any]]:
    """Return each name that can have a prior, with the estimated thing that it is for, and a `Prior.rate_of`."""
    rates = rates_of(model.family) if model.estimated == model.free else {}
    found = {name: (scale, (scale, leaf.path)) for name, (scale, leaf) in rates.items() if scale in model.estimated}
    return found | {name: (name, None) for name in model.estimated}


def _meant(name: str, model: Model, groups: Sequence[str]) -> tuple[list[str], str | None, int]:
    """Return the targets that a user's name stands for, any group that it is for, and how closely it names them."""
    targets = targets_of(model)
    for label in (label for label in groups if name.endswith(f"[{label}]") and name not in targets):
        meant, _, rank = _meant(name.removesuffix(f"[{label}]"), model, ())
        if common := [x for x in meant if targets[x][0] in model.common]:
            raise InputError(f"the groups share {targets[common[0]][0]}, so it has one prior. Write {common[0]}=...")
        return meant, label, rank + 2
    if name in targets:
        return [name], None, 1
    if of_parts := [x for x in targets if x.startswith(f"{name}[") and "]." not in x]:
        return of_parts, None, 0
    if name.startswith("rate") and name not in model.reported:
        raise unknown("parameter for a prior", name, [*targets, *(f"{x}[{g}]" for x in targets for g in groups)])
    if (spelt := model.design.reported_name(name, "give priors to")) in model.held:
        raise InputError(f"{spelt} is fixed, so it cannot have a prior. Remove one of the two.")
    return [spelt], None, 1


def _defaults(model: Model) -> dict[str, str]:
    """The default does not depend on the time unit."""
    spreads = {x.name: SPREAD_PRIOR for x in model.effects if not model.is_in_time_units(x.parameter)}
    correlations = {name: _CORRELATION_PRIOR for name, allowed in model.reported.items() if allowed == CORRELATION}
    return {**model.family.traits.default_priors, **spreads, **correlations}


def _members(model: Model, joint: JointPrior, text: str) -> dict[str, Prior]:
    """Return the prior of each of its targets, by the name of what is estimated."""
    own = [model.structure.is_own(i) for i in range(len(model.free))]
    if model.lots or (any(own) and not all(own)):
        why = (
            "lots" if model.lots else "some parameters shared and others not. Name each group's, as in rate[A],rate[B]"
        )
        raise InputError(f"this joint prior cannot go with {why}.")
    places = ((target, *targets_of(model)[target]) for target in joint.targets)
    return {
        name: Prior(target, model.reported[name], text, in_full=text, rate_of=rate_of, joint=joint)
        for target, name, rate_of in places
    }


def _together(model: Model, key: str, given: Any, others: Mapping[str, Any]) -> dict[str, Prior]:
    with located(f"prior for {key}"):
        targets, names = targets_of(model), tuple(names_in(key))
        for name in names:
            if model.reported[look_up("parameter", name, targets)[0]] != POSITIVE:
                raise InputError(f"{name} need not be positive, so it cannot be a share of a sum.")
        taken = [
            targets[x][0]
            for x in (*names, *(x for other in others for x in names_in(other) if "," in other))
            if x in targets
        ]
        if len(set(taken)) < len(taken):
            raise InputError("a parameter is in two joint priors, or twice in one. Keep one.")
        return _members(model, *dirichlet_gamma(given, names))


def joint_log_density(model: Model, priors: Sequence[Prior], params: Vector) -> Any:
    """Return the log density of any joint priors at the model's `params`, per unit of their targets' link scales."""
    if not (joints := joints_of(priors)):
        return 0
    if isinstance(joints[0], Jeffreys):
        return joints[0].at(model, params)
    links = model.coefficients(params) if model.design.varying else dict(zip(model.free, params, strict=True))
    links, by_target = with_rates(model, priors, links), {prior.target: prior for prior in priors}
    total: Any = 0
    for joint in joints:
        own = [(by_target[x].range, links[by_target[x].parameter]) for x in joint.targets]
        total += joint.log_density([allowed.from_link(x) for allowed, x in own]) + sum(
            allowed.log_stretch(x) for allowed, x in own
        )
    return total


def priors_for(model: Model, given: Any, groups: Sequence[str] = (), scheme_of: Any = None) -> tuple[Prior, ...]:
    """Return one for each thing that is estimated, in order. A name with a part or a group overrides one without.

    `scheme_of()` gives the test's scheme, for a prior that rests on it.
    """
    given = {EVERY: given} if isinstance(given, str) or callable(given) or hasattr(given, "log_prob") else given
    if not isinstance(given, Mapping | None):
        raise InputError(f'prior must map parameters to priors, such as {{shape = "gamma(2,1)"}}, not {given!r}.')
    given, targets, defaults = dict(given or {}), targets_of(model), _defaults(model)
    for_all, groups = (
        given.pop(EVERY, given.pop(ALL, None)),
        () if model.is_by_group else model.reported_groups(tuple(groups)),
    )
    if (is_own := is_own_prior(for_all)) or is_jeffreys(for_all):
        if given:
            whose = "a prior of your own" if is_own else "Jeffreys' prior"
            raise InputError(f"{whose} is of all the parameters, so {next(iter(given))} cannot have another.")
        joint = own_prior(for_all, model.estimated) if is_own else (Jeffreys.of(model, scheme_of), JEFFREYS)
        return tuple(_members(model, *joint).values())
    together = {
        name: x
        for key in list(given)
        if len(names_in(key)) > 1
        for name, x in _together(model, key, given.pop(key), given).items()
    }
    chosen: dict[tuple[str, str | None], tuple[str, Any, int]] = {}
    for name, (meant, group, rank) in sorted(((x, _meant(x, model, groups)) for x in given), key=lambda x: x[1][2]):
        for target in meant:
            if (other := chosen.get(key := (targets[target][0], group))) and other[0] != target and other[2] == rank:
                raise InputError("rate and scale are two forms of one parameter. Give a prior for only one of them.")
            chosen[key] = target, given[name], rank
    if (
        len(model.effects) == MOST_EFFECTS
        and chosen.get((third := entry_names(model.effects)[2, 1], None), [0, _CORRELATION_PRIOR])[1]
        != _CORRELATION_PRIOR
    ):
        raise InputError(
            f"the other two correlations set the range of {third}, over which its prior is even. Leave it out."
        )

    def of(name: str) -> Prior:
        own = {group: x for (parameter, group), x in chosen.items() if parameter == name}
        if name in together:
            if any(rank for *_, rank in own.values()):
                raise InputError(f"{together[name].target} has a joint prior and one of its own. Remove one.")
            return together[name]
        if len(forms := {target for target, *_ in own.values()} or {name}) > 1:
            raise InputError(f"give every group's prior on {' or every one on '.join(sorted(forms))}, and not a mix.")
        (target,), allowed = forms, model.reported[name]
        usual = defaults.get(name, "flat") if for_all is None or allowed == CORRELATION else for_all

        def in_group(group: str | None) -> Prior:
            with located(f"prior for {target}" + f"[{group}]" * (group is not None and group in own)):
                prior = as_prior(target, allowed, (own.get(group) or own.get(None) or (target, usual))[1])
            return dataclasses.replace(prior, rate_of=targets[target][1])

        if not own.keys() - {None}:
            return in_group(None)
        each = list(map(in_group, groups))
        if name in model.ends.values() and len({x.support for x in each}) > 1:
            raise InputError(f"{name} is an end of the support, so its priors must cover one range in every group.")
        return GroupPriors.of(each, groups)

    return tuple(map(of, model.estimated))


def with_scales(model: Model, priors: Iterable[Prior], values: Mapping[str, Array]) -> dict[str, Array]:
    """Return the model's link values, from some in which each rate that has a prior stands for its scale."""
    found = dict(values)
    for name, path in (prior.rate_of for prior in priors if prior.rate_of):
        part = Leaf(model.family, {}, path).within(model.family.from_link_values(values, **model.fixed))
        found[name] = part.from_location_and_slope(-values[name] / part.slope, part.slope).link_value_of("scale")
    return found


def with_rates(model: Model, priors: Iterable[Prior], values: Mapping[str, Array]) -> dict[str, Array]:
    """Undo `with_scales`."""
    whole = functools.cache(lambda: model.family.from_link_values(values, **model.fixed))
    parts = {x.rate_of[0]: Leaf(model.family, {}, x.rate_of[1]).within(whole()) for x in priors if x.rate_of}
    return {**values, **{name: -part.slope * part.location for name, part in parts.items()}}
