"""Schemes of different sizes in one layout, so that they share a compilation. Each keeps its own random numbers."""

import collections
import dataclasses
import functools
import operator
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcens.data.sample import Sample, has_repairs, has_repeated_readings
from jaxcens.families.distribution import Distribution
from jaxcens.numerics.streams import substream
from jaxcens.runtime.tracing import is_traced
from jaxcens.schemes.base import Plan, Scheme, TimeScale
from jaxcens.schemes.catalogue.inspections import Inspected
from jaxcens.schemes.cohorts import Cohorts, OneShot
from jaxcens.schemes.stopping import StoppingRule

# The most terms that can stop any scheme.
MOST_CASES = 4
LEAST_ROWS = 32
# Each of these rows takes a binomial draw, which costs far more than a lifetime does.
_LEAST_INSPECTIONS = 8
# The rows for each kind and form of scheme.
Layouts = dict[Any, tuple[int, ...]]


@dataclasses.dataclass(frozen=True, eq=False)
class Padded(Scheme):
    """A scheme of the class `kind` with all of its terms as data. It can only be simulated."""

    kind: type[Scheme]
    rows: tuple[int, ...]
    form: Any
    groups: tuple[str, ...]
    terms: dict[str, Any]
    name = "padded"
    _static = ("kind", "rows", "form", "groups")

    @classmethod
    def of(cls, scheme: Scheme, rows: tuple[int, ...]) -> "Padded":
        terms = {**(scheme._as_data(rows) or {}), "stops_at_ranks": scheme.stops_at_ranks}
        terms = jax.tree.map(lambda x: x if is_traced(x) else np.asarray(x), terms)
        return cls(_kind(scheme), rows, scheme._form, scheme.group_labels, terms)

    def _checked_terms(self) -> dict[str, Any]:
        return {}

    @property
    def units_on_test(self) -> int:
        """The measure of its work."""
        return self.rows[0] * (len(self.groups) or 1)

    @property
    def stopping_cases(self) -> tuple[str, ...]:
        return ("",) * MOST_CASES

    @property
    def draws_in_order(self) -> bool:  # type: ignore[override]
        return self.kind.draws_in_order

    @property
    def truncates(self) -> bool:
        return self.kind is Cohorts and self.form[0]

    @property
    def takes_readings(self) -> bool:
        return self.kind.takes_readings  # type: ignore[no-any-return]

    @property
    def stops_at_ranks(self) -> Any:  # type: ignore[override]
        return self.terms["stops_at_ranks"]

    @property
    def is_shortened(self) -> Any:
        return "most" in self.terms and (self.terms["most"] > self.rows[0]).any()

    def lengthened(self) -> Scheme:
        if not self.is_shortened:
            return self
        more = min(round_rows(int(self.terms["most"].max())), round_rows(4 * self.rows[0])) - self.rows[0]
        return dataclasses.replace(self, rows=tuple(length + more for length in self.rows))

    @property
    def _own_plan(self) -> Plan:
        return Plan(self.terms, self.rows, self.form)

    def failure_positions(self) -> Any:
        return self.kind._positions_under(self._own_plan)

    def draw_tests(self, stream: Array, replicates: Array, dist: Distribution, time_scale: TimeScale) -> Sample:
        return self.kind._drawn(self._own_plan, stream, replicates, dist, time_scale)


def side_by_side(samples: Sequence[Sample], fillers: Sequence[Any]) -> dict[str, Any]:
    """The rows of samples that have a group axis, joined along it. Each is padded with its own filler for a time."""

    def joined(kind: str) -> Any:
        length = max(len(getattr(sample, kind).count) for sample in samples)

        def padded(sample: Sample, time: Any) -> Any:
            rows = getattr(sample, kind)
            filler = jnp.broadcast_to(time, (length - len(rows.count), *rows.count.shape[1:])).astype(rows.count.dtype)
            longer = jax.tree.map(lambda x: jnp.concatenate([x, filler]), rows)
            zeros = {
                x: jnp.concatenate([getattr(rows, x), jnp.zeros_like(filler)])
                for x in ("count", "system", "specimen", "side")
                if getattr(rows, x, None) is not None
            }
            return longer._replace(**zeros)

        return jax.tree.map(lambda *x: jnp.concatenate(x, axis=1), *map(padded, samples, fillers))

    rows = {kind: joined(kind) for kind in ("exact", "right", "between")}
    if has_repairs(samples[0]):  # each group's systems get numbers of their own
        first = len(rows["right"].count) * lax.broadcasted_iota(jnp.int32, (1, *rows["right"].count.shape[1:]), 1)
        rows |= {kind: rows[kind]._replace(system=rows[kind].system + first) for kind in ("exact", "right")}
    if has_repeated_readings(samples[0]):  # and so do its units
        own = rows["exact"].specimen
        earlier = jnp.cumsum(units := own.max(0), 0) - units
        rows["exact"] = rows["exact"]._replace(specimen=jnp.where(own > 0, own + earlier, 0))
    return rows


@dataclasses.dataclass(frozen=True, eq=False)
class Stacked(Scheme):
    """Groups on separate tests, in one layout for each kind of scheme, so that the program is the same for any number.

    Each of the `stacks` has a first axis for its `members`, which are the groups' numbers.
    """

    stacks: tuple[Scheme, ...]
    members: tuple[Any, ...]
    name = "stacked"
    _static = ()
    draws_in_order = False

    @classmethod
    def of(cls, parts: Sequence[Scheme], widest: Layouts | None = None) -> "Stacked":
        widest = widest or _widest(parts)
        alike = collections.defaultdict(dict)  # type: ignore[var-annotated]
        for g, part in enumerate(parts):
            padded = Padded.of(part, widest[_kind(part), part._form]) if _can_be_padded(part) else part
            alike[jax.tree.structure(padded)][g] = padded
        stacks = (
            jax.tree.map(lambda *x: (jnp if is_traced(x) else np).stack(x), *own.values()) for own in alike.values()
        )
        return cls(tuple(stacks), tuple(np.array(list(own)) for own in alike.values()))

    def _checked_terms(self) -> dict[str, Any]:
        return {}

    @property
    def units_on_test(self) -> int:
        return sum(stack.units_on_test * len(own) for stack, own in zip(self.stacks, self.members, strict=True))

    @property
    def stopping_cases(self) -> tuple[str, ...]:
        return ("",) * MOST_CASES

    @property
    def truncates(self) -> bool:
        return self.stacks[0].truncates

    @property
    def stops_at_ranks(self) -> Any:
        return functools.reduce(operator.and_, (jnp.all(stack.stops_at_ranks) for stack in self.stacks))

    @property
    def watches_repairs(self) -> bool:
        return self.stacks[0].watches_repairs  # type: ignore[no-any-return]

    @property
    def takes_readings(self) -> bool:
        return self.stacks[0].takes_readings  # type: ignore[no-any-return]

    @property
    def is_shortened(self) -> Any:
        return functools.reduce(operator.or_, (stack.is_shortened for stack in self.stacks))

    def lengthened(self) -> Scheme:
        return dataclasses.replace(self, stacks=tuple(stack.lengthened() for stack in self.stacks))

    def draw_tests(self, stream: Array, replicates: Array, dist: Distribution, time_scale: TimeScale) -> Sample:
        groups = sum(map(len, self.members))
        dist = jax.tree.map(lambda x: jnp.broadcast_to(x, groups), dist)

        def one(part: Scheme, g: Array) -> Sample:
            return part.draw_tests(substream(stream, g), replicates, jax.tree.map(lambda x: x[g], dist), time_scale)

        drawn = [jax.vmap(one, out_axes=-2)(*pair) for pair in zip(self.stacks, self.members, strict=True)]
        rows, stop = (
            side_by_side(drawn, [jnp.nan_to_num(x.stop) for x in drawn]),
            jnp.concatenate([x.stop for x in drawn]).max(0),
        )
        if len(drawn) > 1:
            rows = jax.tree.map(lambda x: x[:, jnp.argsort(jnp.concatenate(self.members))], rows)
        return Sample(**rows, stop=stop, case=drawn[0].case[0] * (groups == 1))


def _kind(scheme: Scheme) -> type[Scheme]:
    return StoppingRule if isinstance(scheme, StoppingRule) else type(scheme)


def _can_be_padded(scheme: Scheme) -> bool:
    """A class of the user's may have its own way to draw or to cut."""
    return type(scheme).__module__.startswith("jaxcens.") and type(scheme)._as_data is not Scheme._as_data


def _rows_for(scheme: Scheme, ranks: int | None) -> tuple[int, ...]:
    """With room for no more than this many failures, if it can be shortened."""
    rows = scheme._least_rows
    if ranks is not None and isinstance(scheme, Cohorts):
        return min(ranks, rows[0]), *rows[1:]
    if ranks is None or not isinstance(scheme, StoppingRule):
        return rows
    return tuple(length - max(rows[0] - max(ranks, scheme.skip + 1), 0) for length in rows)


def _widest(parts: Sequence[Scheme], ranks: int | None = None) -> Layouts:
    return _covering({(_kind(part), part._form): _rows_for(part, ranks)} for part in filter(_can_be_padded, parts))


def _covering(layouts: Iterable[Layouts]) -> Layouts:
    widest: Layouts = {}
    for key, rows in (item for layout in layouts for item in layout.items()):
        widest[key] = tuple(map(max, widest.get(key, rows), rows))
    return widest


def rounded_up(scheme: Scheme, ranks: int | None = None) -> Scheme:
    """So that the next data set of about this size finds its kernel compiled. It may be shortened to `ranks`."""
    if parts := scheme.group_schemes:
        least = -(-LEAST_ROWS // len(parts))
        return Stacked.of(
            parts, {key: tuple(round_rows(x, least) for x in rows) for key, rows in _widest(parts, ranks).items()}
        )
    if not _can_be_padded(scheme):
        return scheme
    least = _LEAST_INSPECTIONS if isinstance(scheme, Inspected | OneShot) else LEAST_ROWS
    return Padded.of(scheme, tuple(round_rows(x, least) for x in _rows_for(scheme, ranks)))


def round_rows(length: int, least: int = LEAST_ROWS) -> int:
    """Up to a power of two; or where padding would cost more than compiling, to a quarter of the way between two."""
    step = max(1 << (length - 1).bit_length() >> (3 if length > 256 else 0), 1)
    return length and max(least, -(-length // step) * step)


def _split(sizes: list[int], counts: list[int], worth: float) -> list[int]:
    """The capacities for these ascending sizes. A further one must spare `worth` rows of padding."""
    spared = np.cumsum(counts) * (sizes[-1] - np.array(sizes))
    if spared[best := int(spared.argmax())] <= worth:
        return [sizes[-1]]
    return [
        *_split(sizes[: best + 1], counts[: best + 1], worth),
        *_split(sizes[best + 1 :], counts[best + 1 :], worth),
    ]


def sharing_layouts(schemes: Sequence[Scheme], worth: float, ranks: Sequence[int | None] = ()) -> list[Scheme]:
    """The schemes, padded to as few layouts as pays. One more costs as much as `worth` rows in one scheme.

    Each may be shortened to its `ranks`.
    """
    alike, found, ranks = collections.defaultdict(list), list(schemes), ranks or [None] * len(schemes)
    of_parts = [_widest(scheme.group_schemes, own) for scheme, own in zip(schemes, ranks, strict=True)]
    largest = _covering(of_parts)
    for i, scheme in enumerate(schemes):
        if parts := scheme.group_schemes:
            own = of_parts[i]
            near = {key: largest[key] for key in own if (largest[key][0] - own[key][0]) * len(parts) <= worth}
            found[i] = Stacked.of(parts, own | near)
        elif _can_be_padded(scheme):
            alike[_kind(scheme), scheme._form].append(i)
    for members in alike.values():
        rows = {i: _rows_for(schemes[i], ranks[i]) for i in members}
        sizes, counts = np.unique([own[0] for own in rows.values()], return_counts=True)
        capacities, layouts = _split(sizes.tolist(), counts.tolist(), worth), collections.defaultdict(list)
        for i in members:
            layouts[np.searchsorted(capacities, rows[i][0])].append(i)
        for together in layouts.values():
            widest = tuple(map(max, zip(*(rows[i] for i in together), strict=True)))
            if len({jax.tree.structure(schemes[i]) for i in together}) > 1 or widest < schemes[together[0]]._rows:
                for i in together:
                    found[i] = Padded.of(schemes[i], widest)
    return found
