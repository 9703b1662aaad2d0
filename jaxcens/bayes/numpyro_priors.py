"""NumPyro's distributions as priors: by name, with the support that they really have, and written out in full."""

import dataclasses
import functools
import inspect
import math
from typing import Any

import jax
import numpy as np

from jaxcens.support import notation
from jaxcens.support.errors import InputError, finite_number, unknown

_USUAL = "gamma flat beta exponential half-normal half-cauchy inverse-gamma lognormal log-uniform normal uniform"
_NOT_A_DENSITY = "it puts weight on single values, or is a likelihood. A prior needs a plain density."
_SEVERAL_PEAKS = (
    "it can have several peaks, and the posterior is explored around one. Use jc.factor in a NumPyro model."
)
_REFUSED = {
    "Improper": "for an improper prior use flat, gamma(0,0) or gamma(1,0).",
    **dict.fromkeys(("Delta", "Hurdle", "ZeroInflated", "Censored", "Masked", "Unit"), _NOT_A_DENSITY),
    "Mixture": _SEVERAL_PEAKS,
    "PolyaGamma": "NumPyro only approximates its density. Use a gamma prior.",
}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class ByName:
    """A NumPyro distribution as a pytree that is the same in every process.

    NumPyro orders a distribution's fields by a set, and so by the process's hash seed. It also drops attributes that
    a user's class has not declared. Here `arrays` is ordered by name, and `settings` keeps all the other attributes.
    """

    kind: type = dataclasses.field(metadata={"static": True})
    arrays: dict[str, Any]
    settings: tuple[tuple[str, Any], ...] = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, source: Any) -> "ByName":
        kind, own = type(source), vars(source)
        declared, is_users = kind.gather_pytree_data_fields(), not kind.__module__.startswith("numpyro.")
        others = sorted(own.keys() - set(declared) if is_users else own.keys() & set(kind.gather_pytree_aux_fields()))
        plain = {name: own[name] for name in others if _is_a_setting(own[name])} | {"_validate_args": False}

        def leaf(name: str, x: Any) -> Any:
            try:
                return cls.of(x) if _is_a_distribution(x) else np.asarray(x, float)
            except (TypeError, ValueError):
                raise InputError(
                    f"{kind.__name__}.{name} holds a {type(x).__name__}. Keep only numbers, arrays, text and "
                    "distributions in a prior's attributes."
                ) from None

        arrays = {
            name: jax.tree.map(functools.partial(leaf, name), own[name], is_leaf=_is_a_distribution)
            for name in (*declared, *others)
            if name in own and name not in plain
        }
        return cls(kind, arrays, tuple(plain.items()))

    def restored(self) -> Any:
        def is_ours(x: Any) -> bool:
            return isinstance(x, ByName)

        source: Any = object.__new__(self.kind)
        vars(source).update(self.settings)
        vars(source).update(jax.tree.map(lambda x: x.restored() if is_ours(x) else x, self.arrays, is_leaf=is_ours))
        return source

    def log_prob(self, value: Any) -> Any:
        return self.restored().log_prob(value)


def _is_a_distribution(thing: Any) -> bool:
    return hasattr(thing, "gather_pytree_data_fields")


def _is_a_setting(value: Any) -> bool:
    """Tell whether it can be part of a kernel's key. A plain number is, since a formula may branch on it."""
    try:
        hash(value)
    except TypeError:
        return False
    return not _is_a_distribution(value)


def named(call: notation.Call) -> Any:
    from numpyro import distributions

    makers = {name.lower(): getattr(distributions, name) for name in distributions.__all__ if name[0].isupper()}
    maker = makers.get(call.name.replace("-", "").replace("_", ""))
    if maker is None:
        raise unknown("prior", call.name, [*_USUAL.split(), "truncated-normal", "student-t", "weibull"])
    if any(isinstance(x, str) and "(" in x for x in (*call.args, *call.kwargs.values())):
        raise InputError("only a gamma prior takes priors for its values, as in gamma(2,uniform(0,20)). Give numbers.")
    args = [np.float64(finite_number("each value", value)) for value in call.args]
    kwargs = {key: np.float64(finite_number(key, value)) for key, value in call.kwargs.items()}
    names = [name for name in inspect.signature(maker).parameters if name != "validate_args"]
    if "concentration" in names and "shape" in kwargs and "concentration" not in kwargs:
        kwargs["concentration"] = kwargs.pop("shape")
    try:
        maker(*args, **kwargs, validate_args=True)
        return maker(*args, **kwargs, validate_args=False)
    except Exception as error:  # NumPyro has no one type for this
        raise InputError(
            f"NumPyro's {maker.__name__}({', '.join(names)}) does not take these values: {error}"
        ) from None


def check_kind(source: Any) -> None:
    from numpyro import distributions

    known = isinstance(source, distributions.Distribution) and type(source) is not distributions.Distribution
    for word, reason in _REFUSED.items() if known else ():
        if word in type(source).__name__:
            raise InputError(reason)
    if not known or np.size(source.shape()) or not isinstance(source.shape(), tuple) or source.is_discrete:
        raise InputError("give text such as 'gamma(2,1)', or a continuous NumPyro distribution of one number.")
    if (inner := getattr(source, "base_dist", None)) is not None:
        check_kind(inner)


def _stated_ends(constraint: Any) -> tuple[float, float]:
    return float(getattr(constraint, "lower_bound", -math.inf)), float(getattr(constraint, "upper_bound", math.inf))


def checked_support(source: Any) -> tuple[float, float]:
    """A transformed distribution states the range of its last transform, and its density goes on outside the truth."""
    from numpyro import distributions

    if isinstance(source, distributions.ExpandedDistribution | distributions.Independent):
        return checked_support(source.base_dist)
    if isinstance(source, distributions.FoldedDistribution):
        if checked_support(source.base_dist) != (-math.inf, math.inf):
            raise InputError("only a distribution on the whole line can be folded.")
        return 0.0, math.inf
    plain = type(source).support is distributions.TransformedDistribution.support
    if not (isinstance(source, distributions.TransformedDistribution) and plain):
        return _stated_ends(source.support)
    low, high = checked_support(source.base_dist)
    for transform in source.transforms:
        least, most = _stated_ends(transform.domain)
        ends = np.array([float(transform(np.float64(end))) for end in (low, high)])
        if low < least or high > most or np.isnan(ends).any() or ends[0] == ends[1]:
            raise InputError(f"its {type(transform).__name__} is not one-to-one on the values that it is given.")
        low, high = sorted(map(float, ends))
    return low, high


def written(source: Any) -> str:
    """With the names of its arguments, for their order is NumPyro's: its Weibull has the scale first."""
    terms: dict[str, Any] = {}
    for name in inspect.signature(type(source).__init__).parameters:
        value = getattr(source, {"base_distribution": "base_dist"}.get(name, name), None)
        if hasattr(value, "log_prob"):
            terms[name] = written(value)
        elif name == "transforms":
            terms[name] = [type(transform).__name__ for transform in value or ()]
        elif isinstance(value, float | int | np.generic) or getattr(value, "shape", None) == ():
            terms[name] = float(f"{float(value):.7g}")  # type: ignore[arg-type]
    return notation.write(type(source).__name__, terms)
