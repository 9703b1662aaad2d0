"""Groups on separate tests, and among those the levels of an accelerated test."""

import dataclasses
import inspect
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.data.covariates import Covariates, written_condition
from jaxcens.data.labels import covariates_of, sorted_labels
from jaxcens.data.levels import levels_of_record, names_of
from jaxcens.data.observed import Observed
from jaxcens.data.record import Record
from jaxcens.data.sample import Sample, sample_of
from jaxcens.families.causes import written_label
from jaxcens.families.distribution import Distribution
from jaxcens.families.recipes import labelled_arguments
from jaxcens.numerics.streams import substream
from jaxcens.runtime.tracing import is_traced
from jaxcens.schemes import as_scheme, scheme_kind
from jaxcens.schemes.base import Scheme, TimeScale
from jaxcens.schemes.catalogue.joint import SeveralGroups
from jaxcens.schemes.measuring import RecordedReadings
from jaxcens.schemes.padding import Stacked, side_by_side
from jaxcens.support import notation, user_code
from jaxcens.support.errors import InputError, located, whole_number

_MOST_NAMED = 8
_MOST_LOTS = 10_000


@dataclasses.dataclass(frozen=True, eq=False)
class Separately(Scheme):
    """Tests that run apart. Each has one group, or else each has as many under a joint scheme."""

    parts: tuple[Scheme, ...]
    name = "separately"
    draws_in_order = False
    _static: ClassVar[tuple[str, ...]] = ()

    def __str__(self) -> str:
        if isinstance(self.parts[0], RecordedReadings):
            return f"{self.units_on_test:,} readings, at the times on record"
        if len(self.parts) > _MOST_NAMED:
            kinds = dict.fromkeys(part.name for part in self.parts)
            return f"{len(self.parts):,} separate tests ({', '.join(kinds)})"
        return "; ".join(map(str, self.parts))

    def _checked_terms(self) -> dict[str, Any]:
        return {}

    @property
    def group_schemes(self) -> tuple[Scheme, ...]:
        return self.parts if self._width == 1 else ()

    @property
    def _width(self) -> int:
        """How many groups each test has."""
        return len(self.parts[0].group_labels) or 1

    @property
    def separate_tests(self) -> list[tuple[Scheme, slice]]:
        return [(part, slice(i * self._width, (i + 1) * self._width)) for i, part in enumerate(self.parts)]

    @property
    def _sizes(self) -> tuple[int, ...]:
        return tuple(int(n) for part in self.parts for n in (part._sizes if self._width > 1 else [part.units_on_test]))

    def _of_each_test(self, dist: Distribution) -> Iterator[tuple[Scheme, Distribution]]:
        whole = jax.tree.map(lambda x: jnp.broadcast_to(x, self._width * len(self.parts)), dist)
        for part, groups in self.separate_tests:
            yield part, jax.tree.map(lambda x, own=groups: x[own] if self._width > 1 else x[own.start], whole)

    @property
    def stopping_cases(self) -> tuple[str, ...]:
        return self.parts[0].stopping_cases if len(self.parts) == 1 else ("levels",)

    @property
    def hides_failures(self) -> bool:
        return any(part.hides_failures for part in self.parts)

    @property
    def truncates(self) -> bool:
        return self.parts[0].truncates

    @property
    def watches_repairs(self) -> bool:
        return self.parts[0].watches_repairs  # type: ignore[no-any-return]

    @property
    def takes_readings(self) -> bool:
        return self.parts[0].takes_readings  # type: ignore[no-any-return]

    @property
    def units_to_buy(self) -> int:
        return sum(part.units_to_buy for part in self.parts)

    def with_room_for(self, dist: Distribution) -> Scheme:
        if not self.watches_repairs:
            return self
        if not all(part.watches_repairs for part in self.parts):
            raise InputError("either every group's systems are repaired, or none are.")
        xp: Any = jnp if is_traced(dist) else np
        dists = (
            jax.tree.map(lambda x, g=g: xp.broadcast_to(x, len(self.parts))[g], dist) for g in range(len(self.parts))
        )
        parts: Any = [part.with_room_for(own) for part, own in zip(self.parts, dists, strict=True)]
        # With one length for all, levels that are otherwise alike are drawn by one program.
        length = max(part.length for part in parts)
        return self.with_parts([part.with_length(length) for part in parts])

    def with_parts(self, parts: Sequence[Scheme]) -> Scheme:
        """Return the same groups or levels under these schemes."""
        changed = object.__new__(type(self))
        vars(changed).update(vars(self), parts=tuple(parts))
        return changed

    @property
    def stops_at_ranks(self) -> bool:
        return all(part.stops_at_ranks for part in self.parts)

    @property
    def clock_times(self) -> None:
        return None

    @property
    def keeps_order(self) -> bool:
        return all(part.keeps_order for part in self.parts)

    def check_truth(self, dist: Distribution) -> None:
        super().check_truth(dist)
        for g, part in enumerate(self.parts[:_MOST_NAMED]):
            if part._has_draw() and not is_traced(dist):
                part.check_truth(jax.tree.map(lambda x, g=g: np.broadcast_to(x, len(self.parts))[g], dist))

    def draw_tests(self, stream: Array, replicates: Array, dist: Distribution, time_scale: TimeScale) -> Sample:
        if self._width == 1:
            return Stacked.of(self.parts).draw_tests(stream, replicates, dist, time_scale)
        tests = enumerate(self._of_each_test(dist))
        drawn = [part.draw_tests(substream(stream, i), replicates, own, time_scale) for i, (part, own) in tests]
        stop, case = jnp.stack([x.stop for x in drawn]).max(0), drawn[0].case * (len(drawn) == 1)
        return Sample(**side_by_side(drawn, [x.stop for x in drawn]), stop=stop, case=case)

    @property
    def has_exact_mean_sample(self) -> bool:
        return all(part.has_exact_mean_sample for part in self.parts)

    def mean_sample(self, dist: Distribution) -> Sample:
        samples = [part.mean_sample(own) for part, own in self._of_each_test(dist)]
        unknown, groups = samples[0].stop * jnp.nan, ("",) * self._width * len(self.parts)
        samples = samples if self._width > 1 else jax.tree.map(lambda x: x[..., None], samples)
        return Sample(**side_by_side(samples, [1.0] * len(samples)), stop=unknown, case=unknown, groups=groups)


def kind_and_terms(scheme: Any) -> tuple[type[Scheme], dict[str, Any]]:
    """Of a scheme that may still lack some terms: text, a table with its `kind`, or a whole one."""
    if isinstance(scheme, Scheme):
        return type(scheme), scheme.term_values
    if isinstance(scheme, Mapping):
        return scheme_kind(scheme.get("kind")), {key: value for key, value in scheme.items() if key != "kind"}
    own = user_code.is_reference(scheme) and "(" not in scheme.partition(".py")[0]
    kind, call = user_code.load(scheme, Scheme) if own else (None, notation.parse(scheme))
    names = term_names(kind := kind or scheme_kind(call.name))
    with located(call.name):
        return kind, notation.bind(names, call.args, call.kwargs, len(names))


def is_joint(kind: type[Scheme]) -> bool:
    return issubclass(kind, SeveralGroups)


def term_names(kind: type[Scheme]) -> list[str]:
    return list(inspect.signature(kind).parameters)


def _part(kind: type[Scheme], terms: Mapping[str, Any]) -> Scheme:
    return notation.invoke(kind, notation.Call(kind.name, (), dict(terms)))


def _checked_part(part: Scheme) -> Scheme:
    if part.group_labels:
        raise InputError(f"{part.name} is for several groups, so it cannot be one group's scheme. Use it alone.")
    return part


def _with_each_group(table: Covariates, parts: Sequence[Scheme], labels: tuple[str, ...] = ()) -> Covariates:
    """Repeat each level's row for every group of its joint scheme, if it has one."""
    if len({part.group_labels for part in parts}) > 1:
        raise InputError("every level must have the same number of groups. Give each as many sizes.")
    if not (own := parts[0].group_labels):
        return table
    if "group" in table.values:
        raise InputError(f"{parts[0].name} has groups of its own, so leave group out of the levels.")
    repeated = table.mapped(lambda x: x.repeat(len(own)))
    return repeated.with_groups(labels if len(labels) == len(own) else own, np.tile(np.arange(len(own)), len(parts)))


class Levels(Separately):
    """An accelerated test: each level is an independent test, under one kind of scheme.

    Args:
        scheme: The scheme at every level. It may leave terms for the levels to give. Under a joint scheme, each
            level has all of its groups.
        levels: A dict for each level, with its covariates, terms of the scheme, or its `group` label.
        stress: A path of stress, which replaces that of the regression that is simulated.
        lots: A number of lots, each of which is tested at all the levels. Their variable is called `lot`.

    Examples:
        >>> import jaxcens as jc
        >>> print(jc.Levels("type1(t=2000)", [{"temp": 60, "n": 25}, {"temp": 80, "n": 15}]))
        type1(n=25,t=2000) at temp=60; type1(n=15,t=2000) at temp=80
    """

    table: Covariates
    stress: str | None
    lots: int | None = None
    _static = ("stress", "lots")

    def __init__(
        self,
        scheme: Any,
        levels: Sequence[Mapping[str, Any]] = ({},),
        stress: str | None = None,
        *,
        lots: int | None = None,
    ) -> None:
        if not (isinstance(levels, list | tuple) and levels and all(isinstance(level, Mapping) for level in levels)):
            raise InputError("levels must be a list of tables, such as [{temp = 60, n = 25}, {temp = 80, n = 15}].")
        if lots is not None:
            if any("lot" in level for level in levels):
                raise InputError("the levels name their lots, so leave the number of lots out.")
            vars(self)["lots"] = lots = whole_number("lots", lots, 2, _MOST_LOTS)
            levels = [{**level, "lot": i + 1} for i in range(lots) for level in levels]
        kind, common = kind_and_terms(scheme)
        terms, parts = term_names(kind), []
        names = list(dict.fromkeys(key for level in levels for key in level if key not in terms))
        for i, level in enumerate(levels):
            with located(f"level {i + 1}"):
                parts.append(_part(kind, common | {key: value for key, value in level.items() if key in terms}))
                for name in names:
                    value = level.get(name)
                    if not (is_traced(value) or isinstance(value, str) or _is_finite(value)):
                        raise InputError(f"{name} needs one number or label, as the other levels have, not {value!r}.")
        columns = {name: [str(x[name]) if name == "group" else x[name] for x in levels] for name in names}
        plain = covariates_of({name: x for name, x in columns.items() if not is_traced(x)}, len(levels))
        values = {name: jnp.asarray(x) * 1.0 if is_traced(x) else plain.values[name] for name, x in columns.items()}
        table = _with_each_group(Covariates(values, plain.labels), parts)
        vars(self).update(parts=tuple(parts), table=table, stress=stress)

    @classmethod
    def of_parts(cls, parts: Sequence[Scheme], table: Covariates) -> "Levels":
        made = object.__new__(cls)
        vars(made).update(parts=tuple(parts), table=table, stress=None)
        return made

    @classmethod
    def _for_record(cls, scheme: Any, record: Record, variables: Any) -> "Levels":
        """One scheme for every level on record. Without n, each has as many units as its rows."""
        kind, terms = kind_and_terms(scheme)
        if is_joint(kind):
            table, which = levels_of_record(record.ungrouped(), [x for x in variables if x.lower() != "group"])
            sizes = np.zeros((which.max() + 1, len(record.labels) or 1), int)
            np.add.at(sizes, (which, record.group), record.count.astype(int))
            own = [{"sizes": x} if "sizes" in term_names(kind) else {} for x in sizes.tolist()]
            parts = [_part(kind, x | terms) for x in own]
            return cls.of_parts(parts, _with_each_group(table, parts, record.labels))
        table, which = levels_of_record(record, variables)
        key, sizes = "n", np.bincount(which, record.count).astype(int)
        if record.system is not None and "systems" in term_names(kind):
            key, sizes = "systems", np.bincount(which[np.unique(record.system, return_index=True)[1]])
        return cls.of_parts([_part(kind, {key: n} | terms) for n in sizes.tolist()], table)

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.parts[0].name

    @property
    def group_labels(self) -> tuple[str, ...]:
        if "group" in self.table.values and self._width == 1:
            return tuple(self.table.row(g)["group"] for g in range(len(self.parts)))
        names = names_of(self.table, self._width * len(self.parts))
        return names if self.table.values else tuple(str(g + 1) for g in range(len(names)))

    def _level(self, i: int) -> dict[str, Any]:
        """Return the covariates of test number i."""
        return {key: x for key, x in self.table.row(i * self._width).items() if self._width == 1 or key != "group"}

    @property
    def term_values(self) -> dict[str, Any]:
        terms, stress = [part.term_values for part in self.parts], {"stress": self.stress} if self.stress else {}
        common = {key: value for key, value in terms[0].items() if all(own.get(key) == value for own in terms)}
        levels = [self._level(g) | {k: x for k, x in own.items() if k not in common} for g, own in enumerate(terms)]
        if self.lots:
            levels = [{k: x for k, x in level.items() if k != "lot"} for level in levels[: len(levels) // self.lots]]
        return (
            common
            | ({} if levels == [{}] else {"levels": levels})
            | ({"lots": self.lots} if self.lots else {})
            | stress
        )

    def __str__(self) -> str:
        if self.lots:
            return notation.write(self.name, self.term_values)
        if len(self.parts) > _MOST_NAMED or not self.table.values:
            return super().__str__()
        return "; ".join(f"{part} at {written_condition(self._level(g))}" for g, part in enumerate(self.parts))

    __repr__ = __str__

    def remembered_in(self, sample: Sample) -> Sample:
        lanes = np.zeros((*sample.batch_shape, 1, 1), sample.stop.dtype)
        covariates = self.table.mapped(lambda x: x[:, None] + lanes)
        groups = ("",) * self._width * len(self.parts) if is_traced(self.table) else self.group_labels
        return dataclasses.replace(super().remembered_in(sample), groups=groups, covariates=covariates)

    def _sorted(self, lifetimes: Array) -> Any:
        if lifetimes.shape[-1:] != (self.units_on_test,):
            raise InputError(f"under jit, grad or vmap, give all {self.units_on_test} lifetimes, level by level.")
        each = jnp.split(lifetimes, np.cumsum([part.units_on_test for part in self.parts])[:-1], -1)
        return [part._sorted(own) for part, own in zip(self.parts, each, strict=True)]

    def _cut(self, ordered: Any, time_scale: TimeScale) -> Sample:
        samples = [part._cut(own, time_scale) for part, own in zip(self.parts, ordered, strict=True)]

        def beside(*each: Array) -> Array:
            longest = max(map(len, each))
            padded = [jnp.pad(x, [(0, longest - len(x))] + [(0, 0)] * (x.ndim - 1)) for x in each]
            return (jnp.stack if self._width == 1 else jnp.concatenate)(padded, 1)

        exact, right, between = jax.tree.map(beside, *((x.exact, x.right, x.between) for x in samples))
        return Sample(
            exact, right, between, jnp.stack([x.stop for x in samples]).max(0), samples[0].case * (len(samples) == 1)
        )

    def observe_record(self, record: Record) -> Sample:
        table, which = levels_of_record(record, list(self.table.values))
        places = {name: g for g, name in enumerate(names_of(self.table, self._width * len(self.parts)))}
        found = names_of(table, which.max() + 1)
        if len(places) < self._width * len(self.parts) or set(found) != set(places):
            raise InputError(f"the data have the levels {'; '.join(found)}, and the scheme {'; '.join(places)}.")
        lane, seen, stops = np.array([places[name] for name in found])[which], [], []
        for i, (part, groups) in enumerate(self.separate_tests):
            own = dataclasses.replace(record, group=lane % self._width, labels=part.group_labels, covariates=None)
            with located(written_condition(self._level(i)) or "the test"):
                sample = part.observe_record(own.take(lane // self._width == i))
            own = Observed(sample).record
            seen.append(dataclasses.replace(own, group=own.group + groups.start, labels=self.group_labels))
            stops.append(sample.stop)
        rows = sample_of(Record.joined(seen))
        return self.remembered_in(dataclasses.replace(rows, stop=np.max(stops), case=sample.case * (len(seen) == 1)))


class EachGroup(Levels):
    """A scheme of its own for each group: `by-group(A=type2(n=20,r=10),B=type1(n=15,t=3))`."""

    name = "by-group"  # type: ignore[assignment]

    @classmethod
    def of_text(cls, text: str) -> Any:
        given = list(labelled_arguments(text.strip().removesuffix(")").partition("(")[2]))
        parts = {label: as_scheme(own) for label, own in given}
        if None in parts or len(parts) < max(len(given), 2):
            raise InputError(f"cannot read {text!r}. Write by-group(A=type2(n=20,r=10),B=type1(n=15,t=3)).")
        return cls.of_groups(parts)  # type: ignore[arg-type]

    @classmethod
    def of_groups(cls, parts: Mapping[str, Scheme]) -> Any:
        if len(labels := sorted_labels(set(parts))) < 2:
            raise InputError('by-group needs a scheme for each of two groups or more, as in A = "type2(n=20,r=10)".')
        return cls.of_parts([_checked_part(parts[x]) for x in labels], covariates_of({"group": labels}, len(labels)))

    @property
    def term_values(self) -> dict[str, Any]:
        return {written_label(x): str(part) for x, part in zip(self.group_labels, self.parts, strict=True)}

    __str__ = __repr__ = Scheme.__str__


def _is_finite(value: Any) -> bool:
    return np.ndim(value) == 0 and np.asarray(value).dtype.kind in "biuf" and bool(np.isfinite(value))


def observed_by_levels(scheme: Any, record: Record, variables: Any) -> Sample:
    """Apply the scheme to each level. A joint scheme spans the groups there."""
    spans_groups = str(scheme).startswith(EachGroup.name) or is_joint(kind_and_terms(scheme)[0])
    if spans_groups and set(variables) <= {"group"}:
        return as_scheme(scheme).observe_record(record)
    return Levels._for_record(scheme, record, variables).observe_record(record)


def as_levels(scheme: Any) -> Scheme:
    """For a regression. A plain scheme is one level, and a joint one has its groups."""
    scheme = as_scheme(scheme)
    return scheme if scheme.group_labels else Levels.of_parts([scheme], Covariates({}))


def covariates_under(scheme: Scheme) -> Covariates:
    table = scheme.table if isinstance(scheme, Levels) else Covariates({})
    return table.with_groups(scheme.group_labels, np.arange(len(scheme.group_labels)))
