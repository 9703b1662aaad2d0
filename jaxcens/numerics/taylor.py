"""A function's value, gradient and Hessian from one pass over its program.

Nested `jax.jvp` traces the function again for each entry of the Hessian, and XLA then works out each logarithm anew
inside every entry that needs it. Here each step carries its Taylor coefficients, zeros are left out, and what is costly
is stored once. `jax.experimental.jet` has no rules for loops or custom derivatives, which families need.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Literal

from jaxcens.numerics.vector import computed_once

# Linear in their floating-point operands.
_REARRANGING = {"broadcast_in_dim", "reshape", "squeeze", "slice", "transpose", "reduce_sum", "concatenate", "rev"}
_CHEAP = {"integer_pow", "square", "abs"}
_COSTLY = {"exp", "log", "log1p", "expm1", "sqrt", "rsqrt", "lgamma", "digamma", "erf", "erfc", "tanh", "sinh", "cosh"}
# Functions of one number that have derivative rules of their own.
_WITH_A_RULE = {
    "_wide_log",
    "_wide_log1p",
    "_reciprocal",
    "_log_size",
    "_log_size_slope",
    "log1mexp",
    "log_normal_tail",
}
_ONE: Any = object()


class _Series(NamedTuple):
    """`slopes` has the keys (i,) and (i, j) with i <= j. Each is a scalar, or broadcasts against the value."""

    value: Any
    slopes: dict[tuple[int, ...], Any]


def _whole(x: Any, like: Any) -> Array:
    return jnp.broadcast_to(jnp.asarray(1 if x is _ONE else 0 if x is None else x, like.dtype), like.shape)


def _times(a: Any, b: Any) -> Any:
    return b if a is _ONE else a if b is _ONE else lax.mul(a, b)


def _summed(terms: Any, dtype: Any) -> dict[tuple[int, ...], Any]:
    slopes: dict[tuple[int, ...], Any] = {}
    for key, term in terms:
        slopes[key] = (
            lax.add(*(np.ones((), dtype) if x is _ONE else x for x in (slopes[key], term))) if key in slopes else term
        )
    return slopes


def _firsts(x: _Series) -> list[tuple[int, Any]]:
    return sorted(((key[0], slope) for key, slope in x.slopes.items() if len(key) == 1), key=lambda pair: pair[0])


def _negated(x: _Series) -> list[tuple[tuple[int, ...], Any]]:
    return [(key, -np.ones((), x.value.dtype) if slope is _ONE else lax.neg(slope)) for key, slope in x.slopes.items()]


def _product(a: _Series, b: _Series, value: Array) -> _Series:
    terms = [(key, _times(slope, other.value)) for one, other in ((a, b), (b, a)) for key, slope in one.slopes.items()]
    for (i, x), (j, y) in itertools.product(_firsts(a), _firsts(b)):
        terms += [((min(i, j), max(i, j)), _times(x, y))] * (1 + (i == j))
    return _Series(value, _summed(terms, value.dtype))


def _composed(x: _Series, value: Array, slope: Array, bend: Array) -> _Series:
    terms = [(key, _times(slope, own)) for key, own in x.slopes.items()]
    for (i, a), (j, b) in itertools.combinations_with_replacement(_firsts(x), 2):
        terms.append(((i, j), _times(_times(bend, a), b)))
    return _Series(value, _summed(terms, value.dtype))


def _of_one_number(function: Callable[[Array], Array], x: _Series, is_costly: bool) -> _Series:
    def with_slope(inner: Callable[[Array], Any]) -> Callable[[Array], Any]:
        return lambda at: jax.jvp(inner, (at,), (lax.full_like(at, 1),))

    (value, slope), (_, bend) = with_slope(with_slope(function))(x.value)
    return _composed(x, *(map(computed_once, (value, slope, bend)) if is_costly else (value, slope, bend)))


def _reciprocal(x: _Series) -> _Series:
    inverse = computed_once(1 / x.value)
    return _composed(x, inverse, -(square := inverse * inverse), 2 * square * inverse)


def _keys(inputs: Sequence[_Series]) -> list[tuple[int, ...]]:
    return sorted({key for x in inputs for key in x.slopes})


def _by_passes(function: Callable[..., list[Any]], inputs: Sequence[_Series]) -> list[_Series]:
    """For any other step: a nested forward pass for each entry."""
    moving = [i for i, x in enumerate(inputs) if x.slopes]

    def of_moving(*values: Array) -> list[Any]:
        return function(*(values[moving.index(i)] if x.slopes else x.value for i, x in enumerate(inputs)))

    def along(*key: int) -> tuple[Array, ...]:
        return tuple(_whole(inputs[i].slopes.get(key), inputs[i].value) for i in moving)

    at = tuple(inputs[i].value for i in moving)
    found: dict[tuple[int, ...], Any] = {}
    for i, j in itertools.combinations_with_replacement([key[0] for key in _keys(inputs) if len(key) == 1], 2):
        (values, found[i,]), (_, found[i, j]) = jax.jvp(
            functools.partial(jax.jvp, of_moving), (at, along(i)), (along(j), along(i, j))
        )
    return [
        _Series(value, {key: own[k] for key, own in found.items()} if jnp.issubdtype(value.dtype, jnp.floating) else {})
        for k, value in enumerate(values)
    ]


def one_step(jaxpr: Any, step: Any) -> Callable[..., list[Any]]:
    """One equation of a program as a function of all its operands, with any derivative rule that it has."""
    variables = list(dict.fromkeys(x for x in step.invars if not isinstance(x, Literal)))
    unnamed = jaxpr.debug_info._replace(arg_names=None, result_paths=None)
    alone = jaxpr.replace(constvars=[], invars=variables, outvars=step.outvars, eqns=[step], debug_info=unnamed)
    places = [next(i for i, x in enumerate(step.invars) if x is variable) for variable in variables]
    return lambda *values: jax.core.eval_jaxpr(alone, [], *(values[i] for i in places))


def _step(jaxpr: Any, step: Any, inputs: list[_Series]) -> list[_Series]:
    name, values, first = step.primitive.name, [x.value for x in inputs], inputs[0] if inputs else None

    def plain(*operands: Any) -> Any:
        return step.primitive.bind(*operands, **step.params)

    is_float = any(jnp.issubdtype(x.aval.dtype, jnp.floating) for x in step.outvars)
    if first is None or not is_float or not any(x.slopes for x in inputs) or name == "stop_gradient":
        return [_Series(value, {}) for value in one_step(jaxpr, step)(*values)]
    if name in ("jit", "pjit"):
        return _expanded(step.params["jaxpr"], inputs)
    if name in ("add", "add_any", "sub"):
        others = _negated(inputs[1]) if name == "sub" else inputs[1].slopes.items()
        return [_Series(plain(*values), _summed([*first.slopes.items(), *others], step.outvars[0].aval.dtype))]
    if name == "neg":
        return [_Series(plain(*values), dict(_negated(first)))]
    if name in ("mul", "div"):
        return [_product(first, inputs[1] if name == "mul" else _reciprocal(inputs[1]), plain(*values))]
    if name == "exp":
        return [_composed(first, *[computed_once(plain(*values))] * 3)]
    if name in _CHEAP or name in _COSTLY:
        return [_of_one_number(plain, first, name in _COSTLY)]
    if name == "custom_jvp_call" and step.params["call_jaxpr"].jaxpr.debug_info.func_name in _WITH_A_RULE:
        return [_of_one_number(lambda x: one_step(jaxpr, step)(x)[0], first, is_costly=True)]
    if name == "optimization_barrier":
        return [
            _Series(computed_once(x.value), {key: s if s is _ONE else computed_once(s) for key, s in x.slopes.items()})
            for x in inputs
        ]
    if name in _REARRANGING or name in ("select_n", "convert_element_type"):
        fixed = values[: name == "select_n"]
        own = inputs[len(fixed) :]
        slopes = {key: plain(*fixed, *(_whole(x.slopes.get(key), x.value) for x in own)) for key in _keys(own)}
        return [_Series(plain(*values), slopes)]
    return _by_passes(one_step(jaxpr, step), inputs)


def _constant(literal: Any) -> _Series:
    return _Series(np.asarray(literal.val, literal.aval.dtype), {})


def _expanded(program: Any, inputs: Sequence[_Series]) -> list[_Series]:
    jaxpr = program.jaxpr
    known = dict(
        zip([*jaxpr.constvars, *jaxpr.invars], [*(_Series(x, {}) for x in program.consts), *inputs], strict=True)
    )

    def read(variables: Any) -> list[_Series]:
        return [_constant(x) if isinstance(x, Literal) else known[x] for x in variables]

    for step in jaxpr.eqns:
        known.update(zip(step.outvars, _step(jaxpr, step, read(step.invars)), strict=True))
    return read(jaxpr.outvars)


def expand(function: Callable[[Any], Array], params: tuple[Array, ...]) -> tuple[Array, Any, Any]:
    """Each lane's value, first derivatives and second derivatives in the entries of `params`."""
    program, size = jax.make_jaxpr(function)(params), range(len(params))
    ((value, slopes),) = _expanded(program, [_Series(jnp.asarray(x), {(i,): _ONE}) for i, x in enumerate(params)])
    found = functools.cache(lambda *key: _whole(slopes.get(key), value))
    return value, tuple(map(found, size)), tuple(tuple(found(min(i, j), max(i, j)) for j in size) for i in size)
