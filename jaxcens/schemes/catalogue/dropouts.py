"""Random censoring on top of another scheme."""

import dataclasses
import functools
import inspect
from typing import Any, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.data.observations import Time
from jaxcens.data.record import Record
from jaxcens.data.rows import Rows
from jaxcens.data.sample import Sample
from jaxcens.families.distribution import Distribution
from jaxcens.numerics.logs import log
from jaxcens.numerics.roots import rising_root
from jaxcens.numerics.streams import numbered_rows, substream, uniform
from jaxcens.numerics.tolerances import largest_log
from jaxcens.schemes import recorded
from jaxcens.schemes.base import Outcome, Scheme, TimeScale, with_lanes
from jaxcens.schemes.catalogue.random_censoring import censoring_law, checked_law
from jaxcens.support.errors import InputError

_FOR_DROPOUTS = 14


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class _Earlier:
    """The time until a unit fails or drops out, as far as a scheme needs it."""

    life: Any
    censor: str = dataclasses.field(metadata={"static": True})

    @property
    def traits(self) -> Any:
        return self.life.traits

    def log_survival_at(self, time: Time) -> Array:
        return self.life.log_survival_at(time) + censoring_law(self.censor).log_survival_at(time)

    def time_at_hazard(self, cumulative_hazard: Array) -> Time:
        each = (x.time_at_hazard(cumulative_hazard).log for x in (self.life, censoring_law(self.censor)))
        start = jax.lax.stop_gradient(jnp.fmin(*each)) - 0.1
        return Time.from_log(rising_root(_excess, largest_log(start.dtype), (self, log(cumulative_hazard)), start))

    def quantile(self, p: Any) -> Array:
        return self.time_at_hazard(-jnp.log1p(-p)).value

    def share_of_dropouts(self, time: Array) -> Array:
        law = censoring_law(self.censor)
        rate = -jax.jvp(lambda t: law.log_survival_at(Time.of(t)), (time,), (jnp.ones_like(time),))[1]
        return rate / (rate + jnp.exp(self.life.log_hazard_at(Time.of(time))))


def _excess(given: tuple[_Earlier, Array], log_time: Array) -> Array:
    return log(-given[0].log_survival_at(Time.from_log(log_time))) - given[1]


@final
@dataclasses.dataclass(frozen=True)
class Dropouts(Scheme):
    """Under another `scheme`, each unit may also drop out, at an independent time with the distribution `censor`.

    That scheme's rule counts a dropout as it counts a failure. If it is several separate tests, each gets dropouts.
    """

    scheme: Any
    censor: str
    name = "dropouts"
    _static = ("censor",)
    draws_in_order = False
    ends_by_the_clock = True

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        from jaxcens.schemes import as_scheme

        given = dict(zip(("scheme", "censor"), args, strict=False)) | kwargs
        if given.keys() == {"scheme", "censor"} and (scheme := as_scheme(given["scheme"])).group_schemes:
            return scheme.with_parts([cls(part, given["censor"]) for part in scheme.group_schemes])  # type: ignore[attr-defined]
        return super().__new__(cls)

    def _checked_terms(self) -> dict[str, Any]:
        from jaxcens.schemes import as_scheme

        scheme = as_scheme(self.scheme)
        if scheme.hides_failures:
            raise InputError(
                f"{scheme.name} does not time every failure, so a dropout there would say something of life. At "
                "inspections, use binomial-inspections."
            )
        if scheme.watches_repairs:
            raise InputError("a dropout takes the place of a unit's one failure, and a repaired system has many.")
        return {"scheme": scheme, "censor": checked_law(self.censor)}

    @property
    def term_values(self) -> dict[str, Any]:
        return {"scheme": str(self.scheme), "censor": self.censor}

    @property
    def _sizes(self) -> Any:
        return self.scheme._sizes

    @property
    def group_labels(self) -> tuple[str, ...]:
        return self.scheme.group_labels

    @property
    def stopping_cases(self) -> tuple[str, ...]:
        return (*self.scheme.stopping_cases, "draw")

    def check_truth(self, dist: Distribution) -> None:
        if dist.traits.real_line:
            raise InputError("dropouts need a family of positive times.")
        self.scheme.check_truth(dist)

    def draw_tests(self, stream: Array, replicates: Array, dist: Distribution, time_scale: TimeScale) -> Sample:
        earlier: Any = _Earlier(dist, self.censor)
        sample = self.scheme.draw_tests(stream, replicates, earlier, time_scale)
        time, count = sample.exact[:2]
        draws = uniform(substream(stream, 0, _FOR_DROPOUTS), replicates, numbered_rows(count), count.dtype)
        gone = count * (draws < with_lanes(earlier).share_of_dropouts(time_scale.to_time(time)))  # type: ignore[attr-defined]
        right = Rows(jnp.concatenate([sample.right.time, time]), jnp.concatenate([sample.right.count, gone]))
        return dataclasses.replace(sample, exact=Rows(time, count - gone), right=right)

    def _sorted(self, lifetimes: Array) -> Array:
        raise InputError("dropouts cannot cut traced lifetimes. Use jc.simulate, or Sample.from_times.")

    def _see(self, record: Record) -> Outcome:
        """A dropout cannot be told from a withdrawal, so only the number of units is checked."""
        record.refuse(record.is_between, "this failure has no exact time, and the scheme times every failure.")
        units = np.bincount(record.group, record.count).astype(int).tolist()
        if units != np.ravel(self._sizes).tolist():
            raise InputError(f"they hold {units} units, not {self._sizes}. Give every unit, with its status.")
        return Outcome(recorded.extended(record), float(record.lower.max()), len(self.stopping_cases) - 1)


# Its terms are read from its signature, which `__new__` would hide.
Dropouts.__signature__ = inspect.signature(functools.partial(Dropouts.__init__, None))  # type: ignore[attr-defined, arg-type]
