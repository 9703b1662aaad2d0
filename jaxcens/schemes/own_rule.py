"""A user's own stopping rule."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.data.record import Record
from jaxcens.data.sample import Intervals, Rows, Sample
from jaxcens.families import Family
from jaxcens.numerics.streams import ordered_exponentials
from jaxcens.numerics.vector import column, computed_once, not_after, row_sum
from jaxcens.runtime.settings import own_settings
from jaxcens.runtime.tracing import is_traced, working_dtype
from jaxcens.schemes import recorded
from jaxcens.schemes.base import MAX_SIMULATED_UNITS, Clock, Outcome, Scheme, with_lanes
from jaxcens.support.errors import InputError, finite_number, whole_number
from jaxcens.support.user_code import blamed


class Rule(Scheme):
    """The base of your own stopping rule. Annotate its terms, n among them, and write `stop` with jax.numpy.

    >>> import jax.numpy as jnp, jaxcens as jc
    >>> class Grace(jc.Rule):
    ...     n: int
    ...     r: int
    ...     extra: float
    ...
    ...     def stop(self, times):
    ...         return times[self.r - 1] + self.extra
    >>> int(Grace(n=9, r=2, extra=1.5).observe([1, 2, 3]).failures)
    3
    """

    n: int
    # Its own check of the truth finds a rule that does not end.
    _ends_by_the_clock = True

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls.name = vars(cls).get("name", cls.__name__)
        dataclasses.dataclass(frozen=True)(cls)
        cls._static = tuple(field.name for field in dataclasses.fields(cls) if field.type in (int, "int"))  # type: ignore[arg-type]

    def stop(self, times: Array) -> Array:
        """The stopping time, from all n lifetimes in order. It may depend only on those that come before it.

        On real data the lifetimes that were not seen are infinite.
        """
        raise NotImplementedError("write a method stop(self, times)")

    @property
    def _cases(self) -> tuple[str, ...]:
        return ("rule",)

    def _draw(self, stream: Array, replicates: Array, dist: Family, clock: Clock) -> Sample:
        hazards = ordered_exponentials(stream, replicates, self.n, self.n, working_dtype(dist))
        return self._cut(computed_once(clock.read(with_lanes(dist)._time_at(hazards))), clock)

    def _failure_positions(self) -> Any:
        return np.arange(1, self.n + 1) / (self.n + 1)

    def _checked_terms(self) -> dict[str, Any]:
        if "n" not in self._static:
            raise InputError("a rule needs the term n: int.")
        terms = {
            name: whole_number(name, vars(self)[name], int(name == "n"), MAX_SIMULATED_UNITS) for name in self._static
        }
        others = {name: value for name, value in vars(self).items() if name not in terms}
        return terms | {name: x if is_traced(x) else finite_number(name, x) for name, x in others.items()}

    def _stop_of(self, times: Any) -> Array:
        with blamed(f"{self.name}.stop"):
            return jnp.asarray(self.stop(jnp.asarray(times)), times.dtype).reshape(())

    def _check_truth(self, dist: Family) -> None:
        super()._check_truth(dist)
        if is_traced(self, dist):
            return
        with own_settings():
            for times in np.sort(dist.quantile(np.random.default_rng(0).uniform(size=(8, self.n)))):
                stop = float(self._stop_of(times))
                if not 0 < stop < np.inf or not np.isclose(
                    stop, self._stop_of(np.where(times > stop, np.inf, times)), 1e-9, 0
                ):
                    raise InputError(
                        f"{self.name}.stop must give a positive, finite time that does not depend on failures after "
                        "it, since no test could know them."
                    )

    def _cut(self, ordered: Array, clock: Clock) -> Sample:
        times = clock.to_time(ordered)
        stop = jax.vmap(self._stop_of, in_axes=1)(times.reshape(self.n, -1)).reshape(ordered.shape[1:])
        failures = row_sum(not_after(times, stop).astype(times.dtype))
        seen = column(np.arange(self.n), ordered) < failures
        time = jnp.maximum(clock.of_time(stop), jnp.max(jnp.where(seen, ordered, -jnp.inf), axis=0))
        exact = Rows(jnp.where(seen, ordered, time), seen.astype(times.dtype))
        right = Rows(time[None], self.n - failures[None])
        return Sample(exact, right, Intervals(*[ordered[:0]] * 3), time, jnp.zeros_like(time))

    def _see(self, record: Record) -> Outcome:
        recorded.check_one_group(record)
        recorded.check_size(record, self.n)
        failures = recorded.Failures.of(record)
        times = np.repeat(failures.rows.lower, failures.rows.count.astype(int))
        with own_settings():
            stop = float(self._stop_of(np.pad(times, (0, self.n - len(times)), constant_values=np.inf)))
        if not np.isfinite(stop):
            raise InputError(
                f"the rule has not stopped the test by failure {failures.total}. Add the missing failures."
            )
        failed = failures.count_by(stop)
        if failures.total < self.n:
            failures.refuse_after(failed, stop, self.n)
        seen = recorded.extended(failures.ranked(1, failed), (stop, np.inf, self.n - failed, 0))
        recorded.check_censored_rows(record, seen)
        return Outcome(seen, stop, 0)
