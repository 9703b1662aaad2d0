"""From a jaxpr to a program of NumPy calls, with a guess at how long that will run."""

import dataclasses
import math
import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jax.extend.core import ClosedJaxpr, Literal
from jax.interpreters.partial_eval import dce_jaxpr

from jaxcens.runtime.in_numpy import programs
from jaxcens.runtime.in_numpy.primitives import ELEMENTWISE, OF_WHOLE_ARRAYS, UntranslatableError
from jaxcens.runtime.in_numpy.programs import SECONDS_FOR_A_CALL, SECONDS_FOR_AN_ELEMENT, InNumpy, Program

_CALLS = ("jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2", "checkpoint")
_IDENTITIES = ("stop_gradient", "copy", "optimization_barrier", "name")
_VIEWS = ("reshape", "squeeze", "transpose", "slice", "dynamic_slice")
_LARGEST_FOLDED = 4096
# A loop that ends by a condition is mostly a search, of about this many steps.
_USUAL_TURNS = 6


class Cost(NamedTuple):
    """The `steps` in a program, the `seconds` that one run is expected to take, and those spent `outside_loops`."""

    steps: float = 0
    seconds: float = 0
    outside_loops: float = 0

    @classmethod
    def of_a_step(cls, calls: float, elements: int = 0) -> "Cost":
        return cls(1, *[calls * SECONDS_FOR_A_CALL + elements * SECONDS_FOR_AN_ELEMENT] * 2)

    def repeated(self, turns: float) -> "Cost":
        return Cost(self.steps, turns * self.seconds)


def _total(costs: Sequence[Cost]) -> Cost:
    return Cost(*map(sum, zip(*costs, strict=True)))


@dataclasses.dataclass(eq=False, slots=True)
class _Value:
    """An array that broadcasts to what a variable stands for, and is often smaller.

    It is a constant, or the result of a function of other values, or else an argument.
    """

    shape: tuple[int, ...]
    constant: Any = None
    function: Any = None
    operands: Sequence["_Value"] = ()
    cost: Cost = Cost()  # noqa: RUF009


def _spread(shape: tuple[int, ...], x: np.ndarray) -> np.ndarray:
    """A small array is copied sooner than `broadcast_to` makes a view of it."""
    if math.prod(shape) > _LARGEST_FOLDED:
        return np.broadcast_to(x, shape)
    whole = np.empty(shape, x.dtype)
    whole[...] = x
    return whole


def _getter(places: Sequence[int]) -> Callable[[list[Any]], Any]:
    if len(places) > 1:
        return operator.itemgetter(*places)
    return operator.itemgetter(slice(places[0], places[0] + 1) if places else slice(0))


def _checked(aval: Any) -> Any:
    if not (isinstance(getattr(aval, "dtype", None), np.dtype) and aval.dtype.kind in "biuf"):
        raise UntranslatableError
    return aval


class _Block:
    """One program in the making. Calls are inlined, constants are folded, and nothing is computed twice."""

    def __init__(self) -> None:
        self.values: list[_Value] = []
        self.known: dict[Any, _Value] = {}

    def constant(self, x: Any, dtype: Any = None) -> _Value:
        x = np.asarray(x, dtype)
        key = x.dtype, x.shape, x.tobytes() if x.size <= _LARGEST_FOLDED else id(x)
        return self.known.setdefault(key, _Value(x.shape, x))

    def call(
        self, name: Any, function: Any, operands: Sequence[_Value], shape: Any, cost: Cost | None = None
    ) -> _Value:
        """Calls with the same `name` and operands are one. A `shape` of None stands for several results."""
        key = name, *map(id, operands)
        if name is None or key not in self.known:
            size = math.prod(shape or ())
            if shape is not None and size <= _LARGEST_FOLDED and all(x.constant is not None for x in operands):
                return self.constant(function(*(x.constant for x in operands)))
            self.known[key] = value = _Value(shape, None, function, operands, cost or Cost.of_a_step(1, size))
            self.values.append(value)
        return self.known[key]

    def whole(self, x: _Value, shape: tuple[int, ...]) -> _Value:
        if x.shape == shape or math.prod(x.shape) == math.prod(shape):
            return self.reshaped(x, shape)
        return self.call(("whole", shape), partial(_spread, shape), [x], shape, Cost.of_a_step(2))

    def reshaped(self, x: _Value, shape: tuple[int, ...]) -> _Value:
        if x.shape == shape:
            return x
        return self.call(("reshape", shape), operator.methodcaller("reshape", shape), [x], shape, Cost.of_a_step(0.5))

    def inline(self, closed: Any, arguments: Sequence[_Value]) -> list[_Value]:
        jaxpr = getattr(closed, "jaxpr", closed)
        values = dict(zip(jaxpr.invars, arguments, strict=True))
        for variable, x in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
            values[variable] = self.constant(x, _checked(variable.aval).dtype)

        def read(x: Any) -> _Value:
            return self.constant(x.val, _checked(x.aval).dtype) if isinstance(x, Literal) else values[x]

        for equation in jaxpr.eqns:
            values.update(zip(equation.outvars, self._results(equation, list(map(read, equation.invars))), strict=True))
        return list(map(read, jaxpr.outvars))

    def _results(self, equation: Any, operands: list[_Value]) -> list[_Value]:
        name, params = equation.primitive.name, equation.params
        if name in _CALLS:
            return self.inline(params.get("jaxpr") or params["call_jaxpr"], operands)
        if name in _IDENTITIES:
            return operands
        avals = [_checked(x.aval) for x in equation.outvars]
        if name in ELEMENTWISE and params.get("out_dtype") is None:
            return [self._elementwise(equation, operands)]
        if name == "broadcast_in_dim" and sorted(params["broadcast_dimensions"]) == [*params["broadcast_dimensions"]]:
            sizes = dict(zip(params["broadcast_dimensions"][::-1], operands[0].shape[::-1], strict=False))
            first = min((axis for axis, size in sizes.items() if size != 1), default=avals[0].ndim)
            shape = tuple(sizes.get(axis, 1) for axis in range(first, avals[0].ndim))
            is_aligned = len(operands[0].shape) <= avals[0].ndim and operands[0].shape[-len(shape) :] == shape
            return [operands[0] if is_aligned else self.reshaped(operands[0], shape)]
        if name == "platform_index":
            own = [i for i, platforms in enumerate(params["platforms"]) if platforms is None or "cpu" in platforms]
            return [self.constant(own[0], np.int32)]
        if name == "cond" and operands[0].constant is not None:
            return self.inline(params["branches"][int(operands[0].constant)], operands[1:])
        if name in ("cond", "while", "scan"):
            found = getattr(self, f"_{name}")(equation, operands)
        elif name not in OF_WHOLE_ARRAYS or equation.effects:
            raise UntranslatableError(name)
        elif name in _VIEWS and operands[0].shape == ():
            return operands[:1]
        else:
            function, operands = OF_WHOLE_ARRAYS[name](equation), self._in_full(operands, equation.invars)
            size = 0 if name in _VIEWS else max(x.aval.size for x in (*equation.invars[:1], *equation.outvars))
            shape = function().shape if name == "iota" else avals[0].shape
            several, key = equation.primitive.multiple_results, (name, str(params))
            found = self.call(
                key, function, operands, None if several else shape, Cost.of_a_step(3 if size else 0.5, size)
            )
            if not several:
                return [found]
        return [self.call(i, operator.itemgetter(i), [found], x.shape, Cost()) for i, x in enumerate(avals)]

    def _in_full(self, values: Sequence[_Value], variables: Sequence[Any]) -> list[_Value]:
        return [self.whole(x, variable.aval.shape) for x, variable in zip(values, variables, strict=True)]

    def _elementwise(self, equation: Any, operands: list[_Value]) -> _Value:
        name, dtype, first = equation.primitive.name, equation.outvars[0].aval.dtype, equation.invars[0].aval
        function = ELEMENTWISE[name](equation)
        if name == "convert_element_type" and first.dtype == dtype:
            return operands[0]
        if name == "select_n" and first.dtype == bool and len(operands) == 3:
            if operands[0].constant is not None and operands[0].constant.size == 1:
                return operands[1 + operands[0].constant.item()]
            function, operands = np.where, [operands[0], operands[2], operands[1]]
        shapes = {x.shape for x in operands} - {()}
        shape = np.broadcast_shapes(*shapes) if len(shapes) > 1 else next(iter(shapes), ())
        key = name, dtype, equation.params.get("y"), equation.params.get("rounding_method")
        return self.call(key, function, operands, shape)

    def _cond(self, equation: Any, operands: list[_Value]) -> _Value:
        given = [x for x in operands[1:] if x.constant is None]
        branches, costs = zip(*(_translated(x, given, operands[1:]) for x in equation.params["branches"]), strict=True)
        cost = _total(costs).repeated(1 / len(costs))
        return self.call(None, partial(programs.switch, branches), [operands[0], *given], None, cost)

    def _while(self, equation: Any, operands: list[_Value]) -> _Value:
        params = equation.params
        first = params["cond_nconsts"] + params["body_nconsts"]
        if params["cond_jaxpr"].out_avals[0].shape:  # vmap's loops end lane by lane
            raise UntranslatableError
        given, state = [x for x in operands[:first] if x.constant is None], equation.invars[first:]
        goes_on, body = (
            _translated(params[f"{part}_jaxpr"], given, own)
            for part, own in (
                ("cond", operands[: params["cond_nconsts"]]),
                ("body", operands[params["cond_nconsts"] : first]),
            )
        )
        loop, cost = partial(programs.while_loop, goes_on[0], body[0], len(given)), _total([goes_on[1], body[1]])
        return self.call(None, loop, given + self._in_full(operands[first:], state), None, cost.repeated(_USUAL_TURNS))

    def _scan(self, equation: Any, operands: list[_Value]) -> _Value:
        params = equation.params
        # Releases of JAX name these counts differently. What is scanned over has one more axis outside than inside.
        inner, length = getattr(params["jaxpr"], "jaxpr", params["jaxpr"]), params["length"]
        unscanned, state = (
            sum(x.aval.ndim == y.aval.ndim for x, y in zip(*pair, strict=True))
            for pair in ((equation.invars, inner.invars), (equation.outvars, inner.outvars))
        )
        first = unscanned - state
        given = [x for x in operands[:first] if x.constant is None]
        body, cost = _translated(params["jaxpr"], given, operands[:first])
        stacked = [(x.aval.shape, x.aval.dtype) for x in equation.outvars[state:]]
        order = range(length)[:: -1 if params["reverse"] else 1]
        loop = partial(programs.scan, body, (len(given), state), order, stacked)
        changing = self._in_full(operands[first:], equation.invars[first:])
        return self.call(None, loop, given + changing, None, _total([cost, Cost.of_a_step(3)]).repeated(length))

    def program(self, arguments: Sequence[_Value], results: Sequence[_Value]) -> tuple[Program, Cost]:
        """Keep what the results need. A slot is used again once its value is dead, which frees that array."""
        last_use: dict[_Value, _Value | None] = dict.fromkeys(results)
        needed = []
        for value in reversed(self.values):
            if value in last_use:
                needed.append(value)
                for operand in value.operands:
                    last_use.setdefault(operand, value)
        constants = [x for x in last_use if x.constant is not None]
        places, slots = {x: i for i, x in enumerate((*arguments, *constants))}, [x.constant for x in constants]
        steps, free = [], []
        for value in reversed(needed):
            operands = _getter([places[x] for x in value.operands])
            free += [places[x] for x in dict.fromkeys(value.operands) if x.function and last_use[x] is value]
            if not free:
                free.append(len(arguments) + len(slots))
                slots.append(None)
            places[value] = free.pop()
            steps.append((value.function, operands, places[value]))
        cost = _total([Cost.of_a_step(1), *(x.cost for x in needed)])
        return Program(steps, slots, _getter([places[x] for x in results]), cost.outside_loops), cost


def _translated(closed: Any, given: Sequence[_Value] = (), outer: Sequence[_Value] = ()) -> tuple[Program, Cost]:
    """The jaxpr's first inputs are the `outer` values of the enclosing block, which are constants or among `given`.

    The program takes all that is `given`, and then the jaxpr's other inputs.
    """
    block, jaxpr = _Block(), getattr(closed, "jaxpr", closed)
    passed = [_Value(x.shape) for x in given]
    inner, own = (
        dict(zip(given, passed, strict=True)),
        [_Value(_checked(x.aval).shape) for x in jaxpr.invars[len(outer) :]],
    )
    results = block.inline(closed, [*(inner.get(x, x) for x in outer), *own])
    return block.program([*passed, *own], block._in_full(results, jaxpr.outvars))


def translate(closed: Any) -> InNumpy | None:
    """Translate a closed jaxpr. Return None if it needs XLA, or would run for over a third of the time of compiling."""
    if closed.effects:
        return None
    try:
        pruned, _ = dce_jaxpr(closed.jaxpr, [True] * len(closed.out_avals), instantiate=True)
        with np.errstate(all="ignore"):
            program, cost = _translated(ClosedJaxpr(pruned, closed.consts))
    except Exception:  # besides UntranslatableError, a later JAX may lay its equations out in a way not foreseen here
        return None
    translated = InNumpy(program, [x.dtype for x in closed.in_avals], cost.steps)
    return translated if cost.seconds < translated.seconds_to_compile / 3 else None
