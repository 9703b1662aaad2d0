"""What every censoring scheme provides. A scheme knows no family in particular."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxcens.data.observations import Time
from jaxcens.data.observed import Observed
from jaxcens.data.record import MAX_COUNT, Record
from jaxcens.data.sample import (
    Sample,
    sample_of,
    transposed,
    with_warnings,
)
from jaxcens.families.distribution import Distribution
from jaxcens.numerics.streams import ordered_exponentials
from jaxcens.numerics.vector import column, computed_once
from jaxcens.runtime.tracing import is_traced, working_dtype
from jaxcens.schemes import own_draw
from jaxcens.schemes.recorded import check_one_group, extended, with_causes_of
from jaxcens.support import notation
from jaxcens.support.errors import InputError, located, whole_number

MAX_SIMULATED_UNITS = 10_000_000
_OPTIONAL = ("skip", "removals", "shares")
_UNITS_IN_A_SIMULATED_MEAN = 2**20


class TimeScale(NamedTuple):
    """A scale on which a test can be cut. Order is all that a scheme needs, so studies stay in log time."""

    of_time: Callable[[Any], Any]
    to_time: Callable[[Any], Any]
    read: Callable[[Time], Array]
    origin: float


PLAIN_TIME = TimeScale(lambda t: t, lambda t: t, lambda time: time.value, 0.0)
LOG_TIME = TimeScale(jnp.log, jnp.exp, lambda time: time.log, -np.inf)


class Outcome(NamedTuple):
    """What a scheme sees of recorded data."""

    record: Record
    stop: float
    case: int


class Plan(NamedTuple):
    """A scheme as its simulation reads it: `terms` that may be traced, and the `rows` and `form` that may not."""

    terms: dict[str, Any]
    rows: tuple[int, ...]
    form: Any


def padded(values: Any, length: int, filler: Any = 0) -> Any:
    xp: Any = jnp if is_traced(values) else np
    values = xp.asarray(values)
    return xp.concatenate([values, xp.full((length - len(values), *values.shape[1:]), filler, values.dtype)])


def checked_count(name: str, value: Any, least: int = 1) -> Any:
    return value if is_traced(value) else whole_number(name, value, least, MAX_COUNT)


def checked_list(name: str, values: Any) -> list[Any]:
    if isinstance(values, str):
        return notation.numbers(name, values)
    if np.ndim(np.asarray(values, object)) != 1 or not len(values):
        raise InputError(f"{name} must be a list of numbers, such as [2,3,5], not {values!r}.")
    return list(values)


def checked_counts(name: str, values: Any, least: int = 1) -> tuple[int, ...]:
    return tuple(whole_number(f"each of {name}", value, least, MAX_COUNT) for value in checked_list(name, values))


def with_lanes(dist: Distribution) -> Distribution:
    """The truth, ready to broadcast against ([group,] replicate)."""
    return jax.tree.map(lambda value: jnp.asarray(value, working_dtype(dist))[..., None], dist)


class Scheme:
    """A rule for what a life test sees and when it stops.

    A scheme is a pytree. Terms that set the shape of its samples (n, skip, sizes, ranks) are static; the others
    may be traced. A scheme simulates from a `Plan`, in which those terms are data too, so that `padding.Padded` can
    give schemes of all sizes one compilation.

    For a scheme of your own, annotate its terms and write `draw(self, key, dist)`, which returns one `Sample`. For one
    that only decides when to stop, extend `Rule`.

    Examples:
        >>> import jax, jaxcens as jc
        >>> class Rounded(jc.Scheme):
        ...     n: int
        ...
        ...     def draw(self, key, dist):
        ...         life = dist.quantile(jax.random.uniform(key, (self.n,)))
        ...         return jc.Sample.from_intervals(life // 1, life // 1 + 1)
        >>> float(jc.simulate(0, jc.Exponential(5.0), Rounded(n=9)).failures)
        9.0
    """

    name: ClassVar[str]
    _static: ClassVar[tuple[str, ...]]
    _lists: ClassVar[tuple[str, ...]] = ()
    _keywords: ClassVar[tuple[str, ...]] = ()
    # Whether a simulated sample has one row for each timed failure, in order, and padding only after those.
    draws_in_order: ClassVar[bool] = True
    # Whether no clock has a say in what it sees.
    stops_at_ranks: Any = False
    # Whether it ends even if no further unit fails.
    ends_by_the_clock: Any = False
    # Whether its units are systems that are repaired. Its samples are then always in plain time.
    watches_repairs: Any = False
    # Whether its rows are measurements of wear. Its samples are then always in plain time.
    takes_readings: Any = False
    # Whether its samples have late entries or right truncation. They too are always in plain time.
    truncates: Any = False
    # Whether the order of real data's rows has a meaning.
    reads_row_order: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        def flatten(scheme: "Scheme") -> tuple[list[Any], Any]:
            terms = vars(scheme)
            layout = tuple((name, value if name in cls._static else None) for name, value in terms.items())
            return [value for name, value in terms.items() if name not in cls._static], layout

        def unflatten(layout: Any, leaves: Any) -> "Scheme":
            scheme, traced = object.__new__(cls), iter(leaves)
            vars(scheme).update({name: value if name in cls._static else next(traced) for name, value in layout})
            return scheme

        jax.tree_util.register_pytree_node(cls, flatten, unflatten)
        if cls._has_draw():
            own_draw.declare_terms(cls)
            cls.draws_in_order, cls.ends_by_the_clock = False, True

    @classmethod
    def _has_draw(cls) -> bool:
        return callable(getattr(cls, "draw", None)) and not hasattr(cls, "stop")

    def __post_init__(self) -> None:
        with located(self.name):
            vars(self).update(self._checked_terms())

    @property
    def term_values(self) -> dict[str, Any]:
        """The terms by name, as a study file gives them."""
        return {name: value for name, value in vars(self).items() if name not in _OPTIONAL or value}

    def __str__(self) -> str:
        return notation.write(self.name, self.term_values)

    def observe(
        self, times: ArrayLike | Sample, failed: ArrayLike = True, count: ArrayLike = 1, group: ArrayLike | None = None
    ) -> Sample:
        """Make the sample that this scheme sees of real data.

        The data may be all n lifetimes, which are cut; or only the failures that were seen; or a record with censored
        rows, which is checked against the scheme. Traced values must be all n lifetimes, group by group.

        Args:
            times: The times, or a whole `Sample`.
            failed: As for `Sample.from_times`.
            count: As for `Sample.from_times`.
            group: As for `Sample.from_times`.

        Returns:
            The sample, which remembers the scheme and how the test stopped.

        Examples:
            >>> import jaxcens as jc
            >>> sample = jc.Hybrid1(n=10, r=4, t=50).observe([4, 9, 11, 18])
            >>> float(sample.stop), sample.stopped_by
            (18.0, 'r')
        """
        if is_traced(times, self):
            if self._has_draw():
                raise InputError(f"{self.name} only draws samples, so it cannot cut traced lifetimes. Use jc.simulate.")
            if failed is not True or not isinstance(count, int) or count != 1 or group is not None:
                raise InputError("under jit, grad or vmap, observe takes all n lifetimes and nothing else.")
            return self.remembered_in(transposed(self._cut(self._sorted(jnp.asarray(times) * 1.0), PLAIN_TIME)))
        given = (
            (Observed.of(times) if self.reads_row_order else Observed(times)).as_given
            if isinstance(times, Sample)
            else with_warnings(Record.of_times(times, failed, count, group))
        )
        sample = self.observe_record(given)
        if (
            given.units < self.units_on_test
            and (extra := given.count[given.is_exact].sum() - sample.exact.count.sum()) > 0
        ):
            warnings.warn(
                f"{self} stops before the last {extra:.0f} failures given, so they are left out.", stacklevel=2
            )
        return sample

    def observe_record(self, record: Record) -> Sample:
        if record.usage:
            raise InputError("a scheme stops a test by the time, and these units have only an age. Leave it out.")
        if record.value is not None:
            raise InputError(f"{self.name} is for lives, and these are measurements. Leave the scheme out.")
        if record.system is not None:
            raise InputError(f"{self.name} is for units that fail once. Leave it out, or use repairs(systems,t,r).")
        if record.entry is not None:
            raise InputError(
                "the data have late entries or right truncation, and a scheme sees every unit from time 0. "
                "Leave the scheme out."
            )
        if record.covariates is not None:
            raise InputError("the data have covariates, and so levels. Observe them with jc.Levels(scheme, levels).")
        with located(f"the data contradict {self}"):
            outcome = self._see(record.without_causes())
        if record.cause is not None:
            outcome = outcome._replace(record=with_causes_of(record, outcome.record))
        sample = dataclasses.replace(
            sample_of(outcome.record), stop=np.float64(outcome.stop), case=np.float64(outcome.case)
        )
        return self.remembered_in(sample)

    def remembered_in(self, sample: Sample) -> Sample:
        return dataclasses.replace(sample, scheme=None if is_traced(self) else self, cases=self.stopping_cases)

    def _sorted(self, lifetimes: Array) -> Array:
        if lifetimes.shape[-1:] != (self.units_on_test,):
            raise InputError(f"under jit, grad or vmap, {self.name} needs all {self.units_on_test} lifetimes.")
        return jnp.sort(lifetimes).T

    @property
    def _rows(self) -> tuple[int, ...]:
        """The lengths that its arrays need. The first is the number of times that a simulated test draws."""
        return (int(np.max(self._sizes)),)

    @property
    def _least_rows(self) -> tuple[int, ...]:
        """The same where only the likelihood will read the sample, so that lifetimes never seen need not be drawn."""
        return self._rows

    @property
    def is_shortened(self) -> Any:
        """Whether a test could see more failures than it has rows for. Such a test gets a stopping time of NaN."""
        return False

    def lengthened(self) -> "Scheme":
        """With more rows, if it is shortened. The tests that had enough stay the same."""
        return self

    @property
    def _form(self) -> Any:
        """What its simulation cannot take as data, beside its class. Schemes of one form can share a compilation."""
        return None

    def _as_data(self, rows: tuple[int, ...]) -> dict[str, Any] | None:
        """Its terms as numbers, and as arrays that are padded to these lengths. None if it has no such form."""
        return None

    @classmethod
    def _drawn(cls, plan: Plan, stream: Array, replicates: Array, dist: Distribution, time_scale: TimeScale) -> Sample:
        """By default, draw every lifetime in order, and cut them."""
        sizes, length = plan.terms["sizes"], plan.rows[0]
        hazards = ordered_exponentials(stream, replicates, sizes, length, working_dtype(dist))
        times = time_scale.read(with_lanes(dist).time_at_hazard(hazards))
        if is_traced(sizes):
            times = jnp.where(column(np.arange(length), times) < sizes[..., None], times, jnp.inf)
        return cls._cut_by(plan, computed_once(times), time_scale)

    @classmethod
    def _cut_by(cls, plan: Plan, ordered: Array, time_scale: TimeScale) -> Sample:
        """Return the sample seen of ordered lifetimes, both with the internal axes. Padding holds the stopping time."""
        raise NotImplementedError

    @classmethod
    def _positions_under(cls, plan: Plan) -> Any:
        """The expected value of F at each exact row of a simulated sample, if that is the same in every sample."""
        return None

    @property
    def _own_plan(self) -> Plan:
        return Plan(self._as_data(self._rows) or {"sizes": self._sizes}, self._rows, self._form)

    def draw_tests(self, stream: Array, replicates: Array, dist: Distribution, time_scale: TimeScale) -> Sample:
        """Simulate the given replicates, with the internal axes (row, [group,] replicate)."""
        if self._has_draw():
            return own_draw.drawn(self, stream, replicates, dist, time_scale)
        return self._drawn(self._own_plan, stream, replicates, dist, time_scale)

    def with_room_for(self, dist: Distribution) -> "Scheme":
        """Ready to simulate this truth. Only a scheme whose number of rows rests on the truth has to change."""
        return self

    def check_truth(self, dist: Distribution) -> None:
        if self.units_on_test > MAX_SIMULATED_UNITS:
            raise InputError(f"{self} has more than the {MAX_SIMULATED_UNITS:,} units that can be simulated.")
        for name, value in dist.parameter_values.items():
            if np.shape(value) not in ((), np.shape(self._sizes)):
                wanted = f", or one for each of the {len(self.group_labels)} groups" if self.group_labels else ""
                raise InputError(f"{name} has {np.size(value)} values, but {self.name} takes one{wanted}.")
        if self._has_draw():
            own_draw.check_draws(self, dist)

    @property
    def _sizes(self) -> Any:
        """The number of units, or a tuple with one for each group."""
        if self._has_draw() and "n" not in self._static:
            return max(len(rows.count) for rows in (own_draw.shape_of(self).exact, own_draw.shape_of(self).between))
        return vars(self)["n"]

    @property
    def units_on_test(self) -> int:
        return int(np.sum(self._sizes))

    @property
    def units_to_buy(self) -> int:
        """For a plan's cost. It differs from `units_on_test` where that counts a row for each of a system's repairs."""
        return self.units_on_test

    @property
    def group_schemes(self) -> tuple["Scheme", ...]:
        """Each group's own scheme, if they are on separate tests."""
        return ()

    @property
    def separate_tests(self) -> list[tuple["Scheme", slice]]:
        """Each of the tests that run apart, with the numbers of its groups. One test alone gives none."""
        return []

    @property
    def group_labels(self) -> tuple[str, ...]:
        return ()

    @property
    def stopping_cases(self) -> tuple[str, ...]:
        """The names of the terms that can stop the test."""
        return ("draw",)

    @property
    def clock_times(self) -> tuple[Any, ...] | None:
        """The times in its rule, if that reads only their order among one group's failures. Otherwise None."""
        return () if self.stops_at_ranks else None

    @property
    def hides_failures(self) -> bool:
        """Whether its samples have failures without an exact time."""
        return self._has_draw() and len(own_draw.shape_of(self).between.count) > 0

    @property
    def keeps_order(self) -> bool:
        """Whether its samples show the order of all events, which intervals that overlap do not."""
        return not (self._has_draw() and self.hides_failures)

    def failure_positions(self) -> Any:
        return self._positions_under(self._own_plan)

    def _checked_terms(self) -> dict[str, Any]:
        if not self._has_draw():
            raise InputError("a scheme of your own needs a method draw(self, key, dist).")
        return own_draw.checked_terms(self)

    def _cut(self, ordered: Array, time_scale: TimeScale) -> Sample:
        return self._cut_by(self._own_plan, ordered, time_scale)

    def _see(self, record: Record) -> Outcome:
        """By default a scheme cannot cut real data, and takes them as they are."""
        check_one_group(record)
        if "n" in vars(self) and record.units != self.units_on_test:
            raise InputError(f"they hold {record.units:,} units, not {self.units_on_test:,}. Give every unit's row.")
        return Outcome(extended(record), float(np.where(record.is_running, record.lower, record.upper).max()), 0)

    @property
    def has_exact_mean_sample(self) -> bool:
        return type(self).mean_sample is not Scheme.mean_sample

    def mean_sample(self, dist: Distribution) -> Sample:
        """Rows with expected counts, on the internal axes: its log-likelihood is the expected log-likelihood.

        Most schemes have quadrature nodes as the rows. This fallback pools simulated tests from a fixed stream.
        """
        count = max(_UNITS_IN_A_SIMULATED_MEAN // self.units_on_test, 1)
        drawn = self.draw_tests(jnp.zeros(2, jnp.uint32), jnp.arange(count), dist, PLAIN_TIME)

        def pooled(rows: Any) -> Any:
            rows = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0).reshape(count * len(x), *x.shape[1:-1]), rows)
            return rows._replace(count=rows.count / count)

        rows = {kind: pooled(getattr(drawn, kind)) for kind in ("exact", "right", "between")}
        return dataclasses.replace(drawn, stop=drawn.stop[0], case=drawn.case[0], **rows)
