"""What every degradation model provides. It is a distribution of life whose rows are measurements."""

import functools
import json
from collections.abc import Callable, Collection, Mapping
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcens.data.observations import Observations, Time, Values
from jaxcens.families.base import BuiltIn, Family
from jaxcens.families.ranges import POSITIVE
from jaxcens.numerics.logs import log
from jaxcens.numerics.variates import Uniforms
from jaxcens.support.errors import InputError

THRESHOLD, START, LIFE = "threshold", "start", "life"
ERRORS = ("normal", "lognormal")
_PREFIX = "_form_"
# Adds up each group's values, if the groups are fitted together.
Pool = Callable[[Array], Array]


class Form(NamedTuple):
    """What shapes a model's formulas, beside its class.

    A path's readings have `errors` of that kind, and its units are `repeated`ly read or destroyed; None leaves that
    open. A `stretched` model has the further parameter `life`, which divides time.
    """

    errors: str = ERRORS[0]
    repeated: bool | None = None
    stretched: bool = False


class Rough(NamedTuple):
    """Rough link values of the parameters in each group, the `weight` of each group's, and natural `steps` in some."""

    link_values: dict[str, Array]
    weight: Array
    steps: Mapping[str, Array] = {}


class Degradation(BuiltIn):
    """A measure of wear moves from its start toward a `threshold`, and a unit fails when it gets there."""

    threshold: Any
    form: ClassVar[Form] = Form()
    _cost: ClassVar[float] = 2
    # The class that this one is another form of, if it is.
    _plain: ClassVar[Any] = None
    # The parameters that come after a subclass's own.
    _trailing: ClassVar[tuple[str, ...]] = ()
    # The parameter that says the same as `life`, and is held at 1 in its place.
    _speed: ClassVar[str | None] = None

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        names = sorted(cls.parameters, key=lambda name: (name in cls._trailing) and 1 + cls._trailing.index(name))
        cls.parameters = {name: cls.parameters[name] for name in names}

    def log_density_of_readings(self, time: Time, readings: Values) -> Array:
        """Return each reading's log density in its own unit, given the unit's reading before if that matters.

        An idle row must get a finite value, with finite derivatives.
        """
        raise NotImplementedError

    def drawn_readings(self, time: Time, readings: Values, uniforms: Uniforms) -> Array:
        """Draw each reading's `value` for a path, or its `change` for a process. `readings` has only their timing."""
        raise NotImplementedError

    def residuals_of_readings(self, time: Time, readings: Values) -> Array:
        """Return for each reading the standard normal that has the same share below it."""
        raise NotImplementedError

    def level_at(self, time: Time) -> Array:
        """Return the measure's middle course: a path's level, or a process's mean."""
        raise NotImplementedError

    @property
    def direction(self) -> Array:
        """1 if the threshold is above the start, and -1 if it is below."""
        raise NotImplementedError

    @classmethod
    def rough(cls, data: Observations, fixed: Mapping[str, Any], pool: Pool) -> Rough:
        """Return where a search may begin. Only the speed of the wear need differ among groups that are pooled."""
        raise NotImplementedError

    def impossible_readings(self, readings: Values) -> Array:
        """Mark the readings that no values of the free parameters could give."""
        raise NotImplementedError

    def _own_log_time(self, log_time: Array) -> Array:
        return log_time - self.link_value_of(LIFE) if self.form.stretched else log_time

    def _true_log_time(self, own: Array) -> Array:
        return own + self.link_value_of(LIFE) if self.form.stretched else own

    def _log_clock(self, time: Time) -> Array:
        """Return ln(rate t^power), in a model that has those parameters."""
        return self.link_value_of("rate") + self.parameter_values["power"] * self._own_log_time(time.log)

    def _log_time_at_clock(self, log_clock: Array) -> Array:
        return self._true_log_time((log_clock - self.link_value_of("rate")) / self.parameter_values["power"])

    @classmethod
    def _with_speed(cls, log_rate: Array, power: Any, fixed: Mapping[str, Any]) -> dict[str, Array]:
        """Return the link values that give this clock. With the rate held, `life` takes its place."""
        life = (log(jnp.asarray(fixed["rate"] * 1.0)) - log_rate) / power if "rate" in fixed else 0 * log_rate
        return {"rate": log_rate, "power": log(power + 0 * log_rate), LIFE: life}

    @classmethod
    def _has_quantile_formula(cls) -> bool:
        return cls._speed is not None and cls._degradation == "path"

    def log_hazard_at(self, time: Time) -> Array:
        return log_hazard_by_autodiff(self, time)

    def log_density_at(self, time: Time) -> Array:
        return self.log_hazard_at(time) + self.log_survival_at(time)


def log_hazard_by_autodiff(dist: Any, time: Time) -> Array:
    """Return it from the slope of the log cumulative hazard in the log of time."""
    value, slope = jax.jvp(
        lambda y: dist.log_cumulative_hazard_at(Time.from_log(y)), (time.log,), (jnp.ones_like(time.log),)
    )
    return value + log(jnp.maximum(slope, jnp.finfo(slope.dtype).tiny ** 0.25)) - time.log


def known_beforehand(family: Any) -> tuple[str, ...]:
    """Return the parameters that no readings can tell."""
    return {"": (), "path": (THRESHOLD,), "process": (THRESHOLD, START)}[family.traits.degradation]


def held_beside_life(family: Any, varying: Collection[str]) -> dict[str, float]:
    """Return what is held, unless the user holds it, because the intercept of `life` would say the same."""
    if not family.form.stretched:
        return {}
    return {f"{LIFE}.intercept": 0.0} if family._speed in (None, *varying) else {family._speed: 1.0}


def errors_of(family: Any) -> str | None:
    """Return the kind of errors that a path's readings have. No other family has any."""
    return family.form.errors if family.traits.degradation == "path" else None


def toward(start: Any, threshold: Any) -> Array:
    return jnp.where(threshold >= start, 1, -1).astype(jnp.result_type(start, threshold, 1.0))


@functools.cache
def _made(plain: type[Degradation], form: Form) -> type[Degradation]:
    attributes: dict[str, Any] = {"name": plain.name, "form": form, "_plain": plain, "__module__": plain.__module__}
    if plain.__module__.startswith("jaxcens."):  # a name by which the cache and a cluster's workers can find it
        spelt = json.dumps([plain.name, *form]).encode().hex()
        attributes |= {"__module__": __package__, "__qualname__": _PREFIX + spelt}
    return type(plain.__name__, (plain,), attributes | ({LIFE: POSITIVE} if form.stretched else {}))


def in_form(family: Any, **changes: Any) -> Any:
    """Return the same degradation model with these fields of its `Form` changed. A process has no errors."""
    plain, form = family._plain or family, family.form._replace(**changes)
    form = Form(stretched=form.stretched) if family.traits.degradation == "process" else form
    return plain if form == Form() else _made(plain, form)


def form_for_readings(family: Any, is_repeated: bool, lot: str | None) -> Any:
    """Return the form for units that are read repeatedly, or once. `lot` is the variable of any random effects."""
    if family.traits.degradation == "path" and is_repeated and lot is None:
        speed = family._speed or next(iter(family.parameters))
        raise InputError(
            f"under {family.name} a unit fails when its own path crosses, so units must differ by random effects. Add, "
            f'for example, --model "{speed} ~ (1|unit)"; or fit a process, such as wiener.'
        )
    return in_form(family, repeated=is_repeated)


def from_spelling(name: str, known: Mapping[str, type[Family]]) -> Any:
    plain, *form = json.loads(bytes.fromhex(name.removeprefix(_PREFIX)))
    return _made(known[plain], Form(*form))  # type: ignore[arg-type]
