"""Families made of families. Each is a class that is built when it is first named, from a `Recipe`."""

import functools
import json
import operator
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcens.data.observations import Observations, Time
from jaxcens.families.base import Family
from jaxcens.families.catalogue import FAMILIES
from jaxcens.families.ranges import Range
from jaxcens.families.with_causes import WithCauses
from jaxcens.numerics.logs import log
from jaxcens.numerics.roots import rising_root
from jaxcens.numerics.tolerances import largest_log
from jaxcens.runtime.tracing import working_dtype
from jaxcens.support.errors import InputError

KINDS: dict[str, type["Composite"]] = {}
_PREFIX = "made_"


class Recipe(NamedTuple):
    """`tied` are the parameters that all parts have in common. `masking` is the chance that a cause is not seen."""

    kind: str
    labels: tuple[str, ...]
    parts: tuple[type[Family], ...]
    tied: tuple[str, ...] = ()
    masking: float = 0.0


class Leaf(NamedTuple):
    """A single family within a composite, however deep. `names` has the whole's name for each of its parameters.

    `path` has the number of the part that holds it at each depth.
    """

    family: type[Family]
    names: dict[str, str]
    path: tuple[int, ...] = ()

    def within(self, whole: Any) -> Any:
        """Return this leaf's distribution within a member of the whole."""
        return functools.reduce(lambda dist, j: dist.part_at(j), self.path, whole)


def leaves_of(family: Any) -> list[Leaf]:
    """Return the single families that a family is made of. One that is made of no others is its own only leaf."""
    if not issubclass(family, Composite):
        return [Leaf(family, {name: name for name in family.parameters})]
    return [
        Leaf(
            leaf.family,
            {own: family.called(family.recipe, j, name) for own, name in leaf.names.items()},
            (j, *leaf.path),
        )
        for j, part in enumerate(family.recipe.parts)
        for leaf in leaves_of(part)
    ]


def time_among_failures(dist: Any, cumulative_hazard: Any) -> Time:
    """Return the time by which the units that ever fail have this cumulative hazard, which is always finite."""
    hazard = jnp.asarray(cumulative_hazard)
    if dist.traits.may_never_fail:
        share = -jnp.expm1(-dist.without_stress().lifelong_hazard()) * jnp.minimum(-jnp.expm1(-hazard), 0.999)
        hazard = -jnp.log1p(-share)
    return dist.time_at_hazard(hazard)  # type: ignore[no-any-return]


class Composite(WithCauses):
    """A family whose parts may be any families, composite ones too."""

    kind: ClassVar[str]
    recipe: ClassVar[Recipe]
    parts_are_causes: ClassVar[bool] = False

    @classmethod
    def _own_parameters(cls, recipe: Recipe) -> dict[str, Range]:
        """Those that belong to no part."""
        return {}

    @classmethod
    def _own_prior(cls, recipe: Recipe) -> str:
        """The default for those."""
        return "beta(1,1)"

    @classmethod
    def _attributes(cls, recipe: Recipe) -> dict[str, Any]:
        """Return the class attributes of the family that `recipe` makes.

        They must hold `name` and `survival_formula`.
        """
        raise NotImplementedError

    @staticmethod
    def called(recipe: Recipe, j: int, name: str) -> str:
        """The whole's name for a parameter of part j."""
        return name if name in recipe.tied or len(recipe.parts) == 1 else f"{name}[{recipe.labels[j]}]"

    @classmethod
    def of_part(cls, j: int, values: Mapping[str, Any]) -> dict[str, Any]:
        """Those of the whole's values that are part j's, under its own names."""
        names = {name: cls.called(cls.recipe, j, name) for name in cls.recipe.parts[j].parameters}
        return {own: values[name] for own, name in names.items() if name in values}

    def part_at(self, j: int) -> Family:
        if given := vars(self).get("_given_parts"):
            return given[j]  # type: ignore[no-any-return]
        part = self.recipe.parts[j].from_unchecked(**self.of_part(j, self.parameter_values))
        vars(part)["_link_values"] = self.of_part(j, vars(self).get("_link_values", {}))
        return part

    @property
    def parts(self) -> list[Family]:
        return list(map(self.part_at, range(len(self.recipe.parts))))

    def with_parts(self, parts: Sequence[Any]) -> Self:
        """With other distributions in their place. The result must not be taken apart as a pytree."""
        whole = object.__new__(type(self))
        vars(whole).update(vars(self), _given_parts=list(parts))
        return whole

    @classmethod
    def views(cls) -> dict[str, tuple[int, ...]]:
        """What may stand in brackets after a quantity, and the parts that it means."""
        return {label: (j,) for j, label in enumerate(cls.recipe.labels)}

    @classmethod
    def family_of(cls, kept: Sequence[int]) -> type[Family]:
        recipe = cls.recipe
        if len(kept) == 1:
            return recipe.parts[kept[0]]
        return made(Recipe(recipe.kind, *(tuple(x[j] for j in kept) for x in recipe[1:3]), recipe.tied))  # type: ignore[arg-type, call-arg, misc]

    def view(self, kept: Sequence[int]) -> Family:
        if len(kept) == 1:
            return self.part_at(kept[0])
        view = self.family_of(kept).from_unchecked(**self.parameter_values)
        vars(view)["_link_values"] = vars(self).get("_link_values", {})
        return view

    def part(self, label: Any = None) -> Family:
        """The distribution of one cause, of one part of a mixture, or of a limited population's units that fail."""
        labels = self.recipe.labels
        if str(label) not in labels and len(labels) > 1:
            raise InputError(f"{self.name} has the parts {', '.join(labels)}, not {label!r}.")
        return self.part_at(labels.index(str(label)) if len(labels) > 1 else 0)

    @classmethod
    def shared_out(cls, data: Observations, which: Any) -> tuple[list[Observations], dict[str, Array]]:
        """Share `data` out for start number `which`, which may be any whole number and is traced.

        Return the rows that each part is to start from, and the first link value of each parameter of no part.
        """
        raise NotImplementedError

    def in_order(self, fixed: Any = ()) -> tuple[Self, Any]:
        """Put any mixture's parts in their stated order, where they can be swapped, and say if they then are."""
        etas: dict[str, Any] = {}
        is_in_order = True
        for j, part in enumerate(self.parts):
            if isinstance(part, Composite) and part._has_weights:
                part, is_own_in_order = part.in_order(self.of_part(j, dict.fromkeys((*fixed, *self.recipe.tied))))
                etas |= {self.called(self.recipe, j, name): part.link_value_of(name) for name in part.parameters}
                is_in_order &= is_own_in_order
        return self.from_link_values(
            {x: self.link_value_of(x) for x in self.parameters} | etas
        ) if etas else self, is_in_order

    def has_collapsed(self, data: Observations | None = None) -> Any:
        return functools.reduce(operator.or_, (part.has_collapsed() for part in self.parts))

    def stress_changes(self) -> tuple[Any, ...]:
        return tuple(x for part in self.parts for x in part.stress_changes())

    def simple_parts(self) -> list[Any]:
        """Return the distributions between whose quantiles its own density is smooth."""
        return [x for part in self.parts for x in (part.simple_parts() if isinstance(part, Composite) else [part])]

    @classmethod
    def parameters_of_cause(cls, j: int) -> list[str]:
        own = ((k, name) for k, part in enumerate(cls.recipe.parts) for name in part.parameters_of_cause(j))  # type: ignore[attr-defined]
        return [cls.called(cls.recipe, k, name) for k, name in own]

    def log_shares_at(self, time: Time) -> list[Array]:
        return self.part_at(0).log_shares_at(time)  # type: ignore[attr-defined, no-any-return]

    @classmethod
    def _has_quantile_formula(cls) -> bool:
        return False

    def rough_axis(self, cumulative_hazard: Array) -> Array:
        """Return a place near that of `time_at_hazard` on the family's axis, for a search to start from."""
        return self._axis(time_among_failures(self.part_at(0), cumulative_hazard))

    def solved_time_at_hazard(self, cumulative_hazard: Array) -> Time:
        dtype = working_dtype(self, cumulative_hazard)
        dist, hazard = jax.tree.map(lambda x: jnp.asarray(x, dtype), (self, cumulative_hazard))
        return solved_time(dist, hazard, float(jnp.finfo(dtype).max) ** 0.25 if self._real_line else largest_log(dtype))


def solved_time(dist: Any, hazard: Array, reach: float) -> Time:
    """Search for the time at a cumulative hazard, within `reach` of 0 on the axis.

    It is infinite if that never comes.
    """
    never: Any = False
    if dist.traits.may_never_fail:
        lifelong = dist.without_stress().lifelong_hazard()
        never, hazard = hazard >= lifelong, jnp.where(hazard >= lifelong, lifelong / 2, hazard)
    start = lax.stop_gradient(dist.rough_axis(hazard) + sum(map(jnp.zeros_like, jax.tree.leaves(dist))))
    found = rising_root(_hazard_excess, reach, (dist, log(hazard)), start)
    return dist.traits.time_on_axis(found if never is False else jnp.where(never, jnp.inf, found))  # type: ignore[no-any-return]


def _hazard_excess(given: tuple[Family, Array], y: Array) -> Array:
    return given[0].log_cumulative_hazard_at(given[0].traits.time_on_axis(y)) - given[1]


def _check(recipe: Recipe) -> None:
    for part in recipe.parts:
        if part._repair or getattr(part, "kind", None) == "by-group":
            what = "a repair is of the whole system" if part._repair else "the groups part the whole test"
            raise InputError(f"{what}, so {part.kind} goes outermost, and not inside {recipe.kind}.")  # type: ignore[attr-defined]
        if part._defines("support"):
            raise InputError(
                f"the {part.name}'s support has an end of its own, so it cannot be a part of {recipe.kind}."
            )
    if len({bool(part._real_line) for part in recipe.parts}) > 1:
        raise InputError(f"the parts of {recipe.kind} must all be of positive times, or all on the real line.")
    if not KINDS[recipe.kind].parts_are_causes and len({part._causes for part in recipe.parts}) > 1:
        raise InputError(f"the parts of {recipe.kind} must all have the same causes of failure, or none.")
    for name in recipe.tied:
        if len({part.parameters.get(name) for part in recipe.parts}) > 1:
            raise InputError(f"{name} cannot be shared, since not every part has it. Use one family for all the parts.")


def _made(recipe: Recipe) -> Any:
    """Its name in this module spells out the recipe, so that another process or a later run can find it."""
    _check(recipe)
    base, parts = KINDS[recipe.kind], recipe.parts
    owned = [(base.called(recipe, j, name), part, name) for j, part in enumerate(parts) for name in part.parameters]
    parameters = {called: part.parameters[name] for called, part, name in owned}
    if clash := parameters.keys() & (own := base._own_parameters(recipe)).keys():
        raise InputError(
            f"a part of {recipe.kind} cannot have a parameter called {min(clash).partition('[')[0]}. Rename it."
        )
    attributes: dict[str, Any] = {
        "__module__": __name__,
        "__qualname__": _PREFIX + json.dumps(_spelt(recipe)).encode().hex(),
        "recipe": recipe,
        "parameters": own | parameters,
        "_real_line": bool(parts[0]._real_line),
        "_has_density_at_zero": all(part._has_density_at_zero for part in parts),
        "_causes": parts[0]._causes,
        "_masking": parts[0]._masking,
        "_may_never_fail": (all if base.parts_are_causes else any)(part._may_never_fail for part in parts),
        "_has_weights": any(part._has_weights for part in parts),
        "_default_priors": dict.fromkeys(own, base._own_prior(recipe))
        | {called: part._default_priors[name] for called, part, name in owned if name in part._default_priors},
    }
    attributes |= base._attributes(recipe)
    if any(issubclass(part, Composite) for part in parts):
        attributes["_starts"] = max(attributes.get("_starts", 1), *(part._starts for part in parts))
        attributes["limiting_families"] = (*attributes.get("limiting_families", ()), *_with_a_part_at_its_limit(recipe))
    return type(base.__name__, (base,), attributes)


def _with_a_part_at_its_limit(recipe: Recipe) -> Iterator[type[Family]]:
    for j, part in enumerate(recipe.parts if recipe.kind != "by-group" else ()):
        for limit in part.limiting_families if issubclass(part, Composite) else ():
            if set(recipe.tied) <= limit.parameters.keys():
                yield made(recipe._replace(parts=(*recipe.parts[:j], limit, *recipe.parts[j + 1 :])))


def _spelt(recipe: Recipe) -> Recipe:
    """Return it with plain values for its parts. A user's own family is spelt as False."""
    parts = [
        _spelt(x.recipe) if issubclass(x, Composite) else FAMILIES.get(x.name) is x and x.name for x in recipe.parts
    ]
    return recipe._replace(parts=parts)  # type: ignore[arg-type]


def _from_spelling(spelt: Any) -> Any:
    if not isinstance(spelt, list):
        return FAMILIES[spelt]
    kind, labels, parts, tied, masking = spelt
    return made(Recipe(kind, tuple(labels), tuple(map(_from_spelling, parts)), tuple(tied), masking))


made: Any = functools.cache(_made)


def __getattr__(name: str) -> Any:
    try:
        return _from_spelling(json.loads(bytes.fromhex(name.removeprefix(_PREFIX))))
    except (ValueError, KeyError):
        raise AttributeError(name) from None
