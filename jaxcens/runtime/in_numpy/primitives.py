"""For each of JAX's primitives, the NumPy function that gives the same result.

A rule takes an equation of a jaxpr, and returns a function of its operands. A kernel with a primitive that has no rule
here is compiled by XLA.
"""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from jax.lax import GatherScatterMode, RoundingMethod

from jaxcens.runtime.in_numpy import indexing

Rule = Callable[[Any], Callable[..., Any]]

# So few values are not worth the wait for SciPy.
_FEW = 8


class UntranslatableError(Exception):
    """The program does something that only XLA can."""


def _special(name: str, *args: Any) -> Any:
    if name == "gammaln" and np.size(x := args[0]) <= _FEW and np.all((x > 0) & (x < 1e30)):
        return np.vectorize(math.lgamma, [x.dtype])(x)
    from scipy import special  # slow to import, and most families need none of it

    return getattr(special, name)(*args).astype(args[-1].dtype)


def _gamma_derivative(order: Any, x: Any) -> Any:
    return _special("polygamma", order.astype(int), x)


def _divide_integers(a: Any, b: Any) -> Any:
    return np.where(b == 0, ~np.zeros_like(a), (a - np.fmod(a, b)) // b)


def _remainder_of_integers(a: Any, b: Any) -> Any:
    return np.where(b == 0, a, np.fmod(a, b))


def _shift_right(kind: str, x: Any, bits: Any) -> Any:
    """Shift as an unsigned integer, of the kind "u", or as a signed one, of the kind "i"."""
    dtype = f"{kind}{x.dtype.itemsize}"
    return np.right_shift(x.astype(dtype), bits.astype(dtype)).astype(x.dtype)


def _to_integer(dtype: Any, x: Any) -> Any:
    """XLA saturates, and takes NaN to 0, where NumPy's result depends on the processor."""
    limits = np.iinfo(dtype)
    found = np.where(x > limits.min, x, np.where(x == x, limits.min, 0).astype(x.dtype)).astype(dtype)
    return np.where(x >= limits.max, dtype.type(limits.max), found)


def _whole_power(power: int, x: Any) -> Any:
    """By repeated squaring, as XLA does. `np.power` is many times slower."""
    if power < 0:
        return np.reciprocal(_whole_power(-power, x))
    if power < 2:
        return x if power else np.ones_like(x)
    half = _whole_power(power // 2, x)
    return half * half * x if power % 2 else half * half


def _power(x: Any, y: Any) -> Any:
    return np.power(x, y.astype(x.dtype, copy=False))


def _reciprocal_root(x: Any) -> Any:
    return np.reciprocal(np.sqrt(x))


def _logistic(x: Any) -> Any:
    return np.reciprocal(1 + np.exp(-x))


def _round_away_from_zero(x: Any) -> Any:
    whole = np.trunc(x)
    return np.where(np.abs(x - whole) >= 0.5, whole + np.sign(x), whole)


def _clamp(low: Any, x: Any, high: Any) -> Any:
    return np.minimum(np.maximum(x, low), high)


def _choose(index: Any, *cases: Any) -> Any:
    return np.choose(index.astype(np.intp), cases, mode="clip")


def _is_float(equation: Any) -> bool:
    return equation.invars[0].aval.dtype.kind == "f"


def _converting(equation: Any) -> Any:
    dtype = equation.outvars[0].aval.dtype
    if _is_float(equation) and dtype.kind in "iu":
        return partial(_to_integer, dtype)
    return operator.methodcaller("astype", dtype)


def _reading_bits(equation: Any) -> Any:
    if (dtype := equation.outvars[0].aval.dtype).itemsize != equation.invars[0].aval.dtype.itemsize:
        raise UntranslatableError
    return operator.methodcaller("view", dtype)


def _shifting_right(kind: str, equation: Any) -> Any:
    return np.right_shift if equation.invars[0].aval.dtype.kind == kind else partial(_shift_right, kind)


_UFUNCS = {
    "add_any": "add", "sub": "subtract", "mul": "multiply", "neg": "negative", "max": "maximum", "min": "minimum",
    "eq": "equal", "ne": "not_equal", "lt": "less", "le": "less_equal", "gt": "greater", "ge": "greater_equal",
    "and": "bitwise_and", "or": "bitwise_or", "xor": "bitwise_xor", "not": "invert", "shift_left": "left_shift",
    "is_finite": "isfinite", "asin": "arcsin", "acos": "arccos", "atan": "arctan", "atan2": "arctan2",
    "asinh": "arcsinh", "acosh": "arccosh", "atanh": "arctanh",
}  # fmt: skip
_SAME_NAMES = "add abs sign floor ceil exp exp2 expm1 log log1p sqrt cbrt square sin cos tan sinh cosh tanh nextafter"
_IN_SCIPY = {"lgamma": "gammaln", "digamma": "digamma", "erf": "erf", "erfc": "erfc", "erf_inv": "erfinv"}
_PLAIN: dict[str, Any] = {
    **{name: getattr(np, _UFUNCS.get(name, name)) for name in (*_UFUNCS, *_SAME_NAMES.split())},
    **{name: partial(_special, own) for name, own in _IN_SCIPY.items()},
    "polygamma": _gamma_derivative,
    "rsqrt": _reciprocal_root,
    "logistic": _logistic,
    "clamp": _clamp,
}
# These work element by element, so their operands need not be broadcast beforehand.
ELEMENTWISE: dict[str, Rule] = {
    **{name: partial(lambda function, _: function, function) for name, function in _PLAIN.items()},
    "div": lambda e: np.divide if _is_float(e) else _divide_integers,
    "rem": lambda e: np.fmod if _is_float(e) else _remainder_of_integers,
    "pow": lambda e: np.power if e.invars[1].aval.dtype.kind == "f" else _power,
    "integer_pow": lambda e: np.square if e.params["y"] == 2 else partial(_whole_power, e.params["y"]),
    "round": lambda e: (
        np.rint if e.params["rounding_method"] == RoundingMethod.TO_NEAREST_EVEN else _round_away_from_zero
    ),
    "select_n": lambda _: _choose,
    "shift_right_logical": partial(_shifting_right, "u"),
    "shift_right_arithmetic": partial(_shifting_right, "i"),
    "convert_element_type": _converting,
    "bitcast_convert_type": _reading_bits,
}


def _reducing(ufunc: Any, equation: Any) -> Any:
    dtype, more = equation.outvars[0].aval.dtype, {}
    if ufunc.identity is None and not equation.invars[0].aval.size:
        ends = (-np.inf, np.inf) if dtype.kind == "f" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
        more["initial"] = ends[ufunc is np.minimum]
    return partial(ufunc.reduce, axis=tuple(equation.params["axes"]), dtype=dtype, **more)


def _accumulate(ufunc: Any, axis: int, backwards: bool, x: np.ndarray) -> np.ndarray:
    found = ufunc.accumulate(np.flip(x, axis) if backwards else x, axis, x.dtype)
    return np.flip(found, axis) if backwards else found


def _place_of(extreme: str, axis: int, dtype: Any, x: np.ndarray) -> Any:
    return getattr(x, extreme)(axis).astype(dtype)


def _product(orders: Any, shapes: Any, dtype: Any, *factors: np.ndarray) -> np.ndarray:
    """Lay both factors out as stacks of matrices, multiply those, and give the result its shape."""
    a, b = (x.transpose(order).reshape(shape) for x, order, shape in zip(factors, orders, shapes[:2], strict=True))
    return np.matmul(a, b, dtype=dtype).reshape(shapes[2])


def _multiplying(equation: Any) -> Any:
    summed, batched = equation.params["dimension_numbers"]
    orders, shapes, result = [], [], equation.outvars[0].aval
    for side, factor in enumerate(equation.invars):
        shape = factor.aval.shape
        free = [axis for axis in range(len(shape)) if axis not in (*summed[side], *batched[side])]
        parts = (batched[side], summed[side], free) if side else (batched[side], free, summed[side])
        orders.append([axis for part in parts for axis in part])
        shapes.append([math.prod(shape[axis] for axis in part) for part in parts])
    return partial(_product, orders, (*shapes, result.shape), result.dtype)


def _join(function: Any, axis: int, *parts: np.ndarray) -> np.ndarray:
    return function(parts, axis)


def _unstack(axis: int, x: np.ndarray) -> tuple[Any, ...]:
    return tuple(np.moveaxis(x, axis, 0))


def _sort(axis: int, keys: int, *operands: np.ndarray) -> list[np.ndarray]:
    if len(operands) == 1:
        return [np.sort(operands[0], axis)]
    order = np.lexsort(operands[:keys][::-1], axis)
    return [np.take_along_axis(x, order, axis) for x in operands]


def _iota(equation: Any) -> Any:
    aval, axis = equation.outvars[0].aval, equation.params["dimension"]
    counted = np.arange(aval.shape[axis]).astype(aval.dtype)
    return partial(np.array, counted.reshape(-1, *[1] * (aval.ndim - axis - 1)))


def _reshaping(equation: Any) -> Any:
    if equation.params.get("dimensions") is not None and equation.primitive.name == "reshape":
        raise UntranslatableError
    return operator.methodcaller("reshape", equation.outvars[0].aval.shape)


def _slicing(equation: Any) -> Any:
    firsts, ends, strides = (equation.params[name] for name in ("start_indices", "limit_indices", "strides"))
    return operator.itemgetter(tuple(map(slice, firsts, ends, strides or [None] * len(ends))))


def _gathering(equation: Any) -> Any:
    operand, result, numbers = equation.invars[0].aval, equation.outvars[0].aval, equation.params["dimension_numbers"]
    fills = equation.params["mode"] == GatherScatterMode.FILL_OR_DROP
    if not fills and len(numbers[2]) == 1 and numbers[1] == numbers[2] and not numbers[3]:
        (axis,), chosen = numbers[2], equation.invars[1].aval.shape[:-1]
        in_window = (*range(axis), *range(axis + len(chosen), result.ndim))
        if numbers[0] == in_window and result.shape == (*operand.shape[:axis], *chosen, *operand.shape[axis + 1 :]):
            return partial(indexing.take, axis)
    filler = np.array(equation.params["fill_value"], operand.dtype) if fills else None
    return partial(indexing.gather, indexing.Windows.of(operand.shape, result.shape, numbers), filler)


def _scattering(combine: Any, equation: Any) -> Any:
    if combine is None and equation.params["update_jaxpr"] is not None:
        raise UntranslatableError
    operand, _, updates = (x.aval.shape for x in equation.invars)
    windows = indexing.Windows.of(operand, updates, equation.params["dimension_numbers"])
    return partial(indexing.scatter, windows, combine, equation.params["mode"] == GatherScatterMode.CLIP)


_COMBINING = {"sum": np.add, "prod": np.multiply, "max": np.maximum, "min": np.minimum}
_LOGICAL = {"and": np.bitwise_and, "or": np.bitwise_or}
_SCATTERING = {"": None, "-add": np.add, "-mul": np.multiply, "-max": np.maximum, "-min": np.minimum}
# These are given their operands in full.
OF_WHOLE_ARRAYS: dict[str, Rule] = {
    **{f"reduce_{name}": partial(_reducing, ufunc) for name, ufunc in (_COMBINING | _LOGICAL).items()},
    **{
        f"cum{name}": partial(lambda f, e: partial(_accumulate, f, e.params["axis"], e.params["reverse"]), ufunc)
        for name, ufunc in (_COMBINING | {"logsumexp": np.logaddexp}).items()
    },
    **{f"scatter{name}": partial(_scattering, ufunc) for name, ufunc in _SCATTERING.items()},
    "argmax": lambda e: partial(_place_of, "argmax", e.params["axes"][0], e.outvars[0].aval.dtype),
    "argmin": lambda e: partial(_place_of, "argmin", e.params["axes"][0], e.outvars[0].aval.dtype),
    "dot_general": _multiplying,
    "concatenate": lambda e: partial(_join, np.concatenate, e.params["dimension"]),
    "stack": lambda e: partial(_join, np.stack, e.params["axis"]),
    "unstack": lambda e: partial(_unstack, e.params["axis"]),
    "split": lambda e: partial(np.split, indices_or_sections=np.cumsum(e.params["sizes"])[:-1], axis=e.params["axis"]),
    "tile": lambda e: partial(np.tile, reps=e.params["reps"]),
    "sort": lambda e: partial(_sort, e.params["dimension"], e.params["num_keys"]),
    "iota": _iota,
    "reshape": _reshaping,
    "squeeze": _reshaping,
    "transpose": lambda e: operator.methodcaller("transpose", e.params["permutation"]),
    "rev": lambda e: partial(np.flip, axis=e.params["dimensions"]),
    "slice": _slicing,
    "pad": lambda e: partial(indexing.pad, e.params["padding_config"]),
    "dynamic_slice": lambda e: partial(indexing.dynamic_slice, e.params["slice_sizes"]),
    "dynamic_update_slice": lambda _: indexing.dynamic_update_slice,
    "gather": _gathering,
}
