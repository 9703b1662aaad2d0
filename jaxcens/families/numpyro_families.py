"""`from_numpyro`: a family made from one of NumPyro's distribution classes.

One less a `cdf` is no use far in the tail, and JAX cannot differentiate some of them twice. In those cases the smaller
tail is integrated from the density instead.
"""

import functools
import inspect
import math
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcens.data.observations import Observations
from jaxcens.families.base import Family
from jaxcens.families.ranges import POSITIVE, Range, bounded
from jaxcens.families.rough_fit import rough_line
from jaxcens.numerics.logs import log1mexp
from jaxcens.numerics.roots import rising_root
from jaxcens.numerics.tolerances import largest_log
from jaxcens.runtime.settings import own_settings
from jaxcens.runtime.tracing import working_dtype
from jaxcens.support.errors import InputError

# The trapezoid rule over distances exp(x - exp(-x) + exp(x - 6)), which serves tails from the normal's to the Cauchy's.
_STEP = 0.125
_X = np.arange(-3.2, 9.3, _STEP)
_LOG_DISTANCES = _X - np.exp(-_X) + np.exp(_X - 6)
_LOG_WEIGHTS = _LOG_DISTANCES + np.log(_STEP * (1 + np.exp(-_X) + np.exp(_X - 6)))
# What JAX raises for a method or a derivative that it lacks.
_LACKING = (NotImplementedError, ImportError, ValueError, TypeError)


class _FromNumPyro(Family):
    numpyro_class: ClassVar[Any]
    has_smooth_cdf: ClassVar[bool]
    _cost = 300

    @classmethod
    def _start_from(cls, data: Observations, fixed: Mapping[str, Any]) -> Self | None:
        """NumPyro's names say which parameters place and stretch it. Its densities are noise at extreme shapes."""
        if not (cls._real_line and {"loc", "scale"} <= cls.parameters.keys()):
            return None
        line = rough_line(data, cls._axis)
        shapes = {name: kind.from_link(jnp.ones_like(line.slope)) for name, kind in cls.parameters.items()}
        return cls.from_unchecked(
            **{**shapes, "loc": line.location - 0.4 / line.slope, "scale": 1 / line.slope, **fixed}
        )

    def _wrapped(self) -> Any:
        return self.numpyro_class(**self.parameter_values, validate_args=False)

    def _log_density_on_link(self, y: Array) -> Array:
        link = _link(wrapped := self._wrapped())
        return wrapped.log_prob(t := link(y)) + link.log_abs_det_jacobian(y, t)

    def _log_tail(self, t: Array, side: Array, rough: Array) -> Array:
        """The log of the chance below t where `side` is -1, and above it where that is 1. `rough` is near that."""
        fixed, y = lax.stop_gradient(self), _link(self._wrapped()).inv(t)
        here, slope = jax.jvp(fixed._log_density_on_link, (lax.stop_gradient(y),), (jnp.ones_like(y),))
        log_scale = jnp.where(rough > jnp.log(jnp.finfo(y.dtype).eps) / 2, rough - here, -jnp.log(jnp.abs(slope)))
        log_distances, log_weights = (
            jnp.asarray(x, y.dtype).reshape(-1, *[1] * y.ndim) + log_scale for x in (_LOG_DISTANCES, _LOG_WEIGHTS)
        )
        steps = side * jnp.exp(log_distances)
        # A node that adds nothing is moved back to t, since its derivatives may have overflowed.
        gain = fixed._log_density_on_link(lax.stop_gradient(y) + steps) - here + log_weights - log_scale
        counts = (gain > jnp.log(jnp.finfo(y.dtype).eps) - 3) & (gain < jnp.inf)
        terms = self._log_density_on_link(y + jnp.where(counts, steps, 0)) - here + log_weights - log_scale
        return here + log_scale + jnp.log(jnp.where(counts, jnp.exp(jnp.where(counts, terms, 0)), 0).sum(0))

    def _log_survival(self, t: Any) -> Array:
        t = jnp.asarray(t) + sum(map(jnp.zeros_like, self.parameter_values.values()))
        rough = lax.stop_gradient(self)._wrapped().cdf(lax.stop_gradient(t))
        is_early, tail = rough < 0.5, jnp.minimum(rough, 1 - rough)
        log_tail = self._log_tail(t, jnp.where(is_early, -1, 1).astype(t.dtype), jnp.log(tail))
        early = log1mexp(-jnp.where(is_early, log_tail, -1))
        if not self.has_smooth_cdf:
            return jnp.where(is_early, early, log_tail)
        is_central = tail > jnp.finfo(t.dtype).eps ** 0.25
        dist, t = jax.tree.map(lambda x: jnp.where(is_central, x, lax.stop_gradient(x)), (self, t))
        central = jnp.log1p(-jnp.where(is_central, dist._wrapped().cdf(t), 0))
        return jnp.where(is_central, central, jnp.where(is_early, early, log_tail))


def _excess_by_cdf(given: tuple[Any, Array], y: Array) -> Array:
    wrapped = given[0]._wrapped()
    return jnp.log(-jnp.log1p(-wrapped.cdf(_link(wrapped)(y)))) - given[1]


@jax.custom_jvp
def _quantile(dist: Any, p: Array) -> Array:
    """The `cdf` alone finds it, which is far quicker than the integral that gives its derivatives."""
    given = dist, jnp.log(-jnp.log1p(-p))
    start = sum(map(jnp.zeros_like, jax.tree.leaves(given))) + dist._real_line * dist.parameter_values.get("loc", 0)
    reach = float(jnp.finfo(p.dtype).max) ** 0.25 if dist._real_line else largest_log(p.dtype)
    return _link(dist._wrapped())(rising_root(_excess_by_cdf, reach, given, start))


@_quantile.defjvp
def _quantile_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    dist, t = primals[0], _quantile(*primals)
    moved = jax.jvp(lambda dist: dist.cdf(t), (dist,), tangents[:1])[1]
    return t, (tangents[1] - moved) * jnp.exp(-dist.log_density(t))


def _link(wrapped: Any) -> Any:
    from numpyro.distributions import biject_to

    return biject_to(wrapped.support)


def _ends(constraint: Any) -> tuple[Any, Any]:
    return getattr(constraint, "lower_bound", -math.inf), getattr(constraint, "upper_bound", math.inf)


def _range(cls: Any, name: str) -> Range:
    from numpyro.distributions import constraints

    constraint = cls.arg_constraints.get(name)
    if constraint is None or constraints.is_dependent(constraint) or constraint.is_discrete or constraint.event_dim:
        raise InputError(
            f"{cls.__name__}'s {name} is not one number with a range of its own, so it cannot be searched for. Write "
            "the family as a jc.Family."
        )
    ends = tuple(map(float, _ends(constraint)))
    return POSITIVE if ends == (0, math.inf) else bounded(*ends)


def _has_two_derivatives(cls: Any, method: str, values: dict[str, Array]) -> bool:
    def at(values: dict[str, Array]) -> Array:
        return getattr(cls(**values, validate_args=False), method)(jnp.asarray(0.5))

    try:
        jax.eval_shape(jax.jacfwd(jax.jacfwd(at)), values)
    except _LACKING:
        return False
    return True


@functools.cache
def _family(cls: Any) -> type[Family]:
    given = inspect.signature(cls.__init__).parameters.values()
    names = [x.name for x in given if x.kind == x.POSITIONAL_OR_KEYWORD and x.name not in ("self", "validate_args")]
    ranges = {name: _range(cls, name) for name in names}
    values = {name: kind.from_link(jnp.asarray(0.3)) for name, kind in ranges.items()}
    member = cls(**values, validate_args=False)
    if member.support.is_discrete or member.event_shape:
        raise InputError(f"{cls.__name__} is not a distribution of one continuous number, as a lifetime's must be.")
    try:
        jax.eval_shape(member.cdf, jnp.asarray(0.5))
    except (*_LACKING, AttributeError):
        raise InputError(
            f"{cls.__name__} has no cdf, and a censored unit's likelihood needs one. Give the class a cdf, or write "
            "the family as a jc.Family."
        ) from None
    attributes = ranges | {
        # A user's own class thereby stays theirs, and is watched for changes.
        "__module__": cls.__module__,
        "name": f"numpyro.{cls.__name__}",
        "survival_formula": f"1 - cdf(t) of NumPyro's {cls.__name__}",
        "numpyro_class": cls,
        "has_smooth_cdf": _has_two_derivatives(cls, "cdf", values),
        "log_survival": _FromNumPyro._log_survival,
        "log_density": lambda dist, t: dist._wrapped().log_prob(jnp.asarray(t)),
        "support": lambda dist: _ends(dist._wrapped().support),
    }
    if _ends(member.support) == (0, math.inf):
        del attributes["support"]
        attributes["log_survival"] = lambda dist, t: jnp.where(t > 0, dist._log_survival(jnp.where(t > 0, t, 1)), 0)
    if _has_two_derivatives(cls, "icdf", values):
        attributes["quantile"] = lambda dist, p: dist._wrapped().icdf(jnp.asarray(p))
    else:
        attributes["quantile"] = lambda dist, p: _quantile(
            *jax.tree.map(lambda x: jnp.asarray(x, working_dtype(dist, p)), (dist, p))
        )
    return type(cls.__name__, (_FromNumPyro,), attributes)


def from_numpyro(cls: type) -> type[Family]:
    """Make a family from a NumPyro distribution class, with its parameters and their constraints.

    The class needs a `cdf`. Far in the tails, and wherever JAX cannot differentiate the `cdf` twice, the survival is
    integrated from `log_prob` instead. A built-in family is several times as fast, where there is one.

    Args:
        cls: A class of continuous distributions of one number, such as `numpyro.distributions.InverseGamma`.

    Returns:
        A family, which serves wherever a built-in one does.

    Examples:
        >>> import jaxcens as jc, numpyro.distributions as nd
        >>> family = jc.from_numpyro(nd.Exponential)
        >>> round(float(jc.log_prob(family(rate=2.0), 500.0, failed=False)))
        -1000
    """
    from numpyro.distributions import Distribution

    if isinstance(cls, Distribution):
        raise InputError(f"give the class, {type(cls).__name__}, without values. The family takes them afterwards.")
    if not (isinstance(cls, type) and issubclass(cls, Distribution)):
        raise InputError(f"from_numpyro takes a class such as numpyro.distributions.Gamma, not {cls!r}.")
    with own_settings(), jax.ensure_compile_time_eval():
        return _family(cls)
