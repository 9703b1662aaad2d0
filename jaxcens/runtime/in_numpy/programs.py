"""A program is a list of calls to NumPy. It is plain data, so it can be kept on disk and is loaded at once."""

import dataclasses
import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

# Time is reckoned from counts, and not read from a clock, so that the same work always takes the same path.
SECONDS_FOR_A_CALL, SECONDS_FOR_AN_ELEMENT = 7e-7, 6e-10
_SECONDS_TO_START_COMPILING, _SECONDS_TO_COMPILE_A_STEP = 0.03, 6e-4
_SECONDS_TO_CALL_XLA = 1e-4
_clock = threading.local()


class TooSlowError(Exception):
    """Compiling the kernel would be quicker than going on in NumPy."""


class Program(NamedTuple):
    """Each step calls a function on the values in some slots, and puts the result in another.

    The arguments fill the first slots, and `slots` holds the rest: constants, and room for results. `seconds`
    leaves out the programs that its loops call.
    """

    steps: list[tuple[Callable[..., Any], Callable[[list[Any]], Any], int]]
    slots: list[Any]
    results: Callable[[list[Any]], Any]
    seconds: float

    def __call__(self, *args: Any) -> Any:
        _clock.left -= self.seconds
        if _clock.left < 0:
            raise TooSlowError
        slots = [*args, *self.slots]
        for function, operands, place in self.steps:
            slots[place] = function(*operands(slots))
        return self.results(slots)


def while_loop(goes_on: Program, body: Program, outer: int, *args: Any) -> Any:
    """Both programs take the first `outer` arguments, which do not change, and then the state."""
    fixed, state = args[:outer], args[outer:]
    while goes_on(*fixed, *state)[0]:
        state = body(*fixed, *state)
    return state


def scan(body: Program, sizes: tuple[int, int], order: range, stacked: Sequence[Any], *args: Any) -> Any:
    """`sizes` counts the arguments that do not change and those of the state. `stacked` has shapes and dtypes."""
    fixed, state, inputs = args[: sizes[0]], args[sizes[0] : sum(sizes)], args[sum(sizes) :]
    outputs = [np.empty(*kind) for kind in stacked]
    for i in order:
        found = body(*fixed, *state, *[x[i] for x in inputs])
        state = found[: sizes[1]]
        for output, x in zip(outputs, found[sizes[1] :], strict=True):
            output[i] = x
    return *state, *outputs


def switch(branches: Sequence[Program], index: Any, *args: Any) -> Any:
    return branches[index if 0 <= index < len(branches) else -1](*args)


@dataclasses.dataclass
class InNumpy:
    """A translated kernel of so many `steps` in all. Like a compiled one, it takes and returns flat arrays.

    It gives up in a call that takes as long as compiling would, and once many calls have together taken thrice that.
    Only the main thread's calls add up, because those of other threads come in no fixed order.
    """

    program: Program
    dtypes: list[Any]
    steps: float
    spent: float = 0

    @property
    def seconds_to_compile(self) -> float:
        return _SECONDS_TO_START_COMPILING + _SECONDS_TO_COMPILE_A_STEP * self.steps

    def __call__(self, *args: Any) -> list[np.ndarray]:
        adds_up, _clock.left = threading.current_thread() is threading.main_thread(), self.seconds_to_compile
        if adds_up and self.spent > 3 * self.seconds_to_compile:
            raise TooSlowError
        try:
            with np.errstate(all="ignore"):
                found = [np.array(x, order="C") for x in self.program(*map(np.asarray, args, self.dtypes))]
        finally:
            self.spent += adds_up * max(self.seconds_to_compile - _clock.left - _SECONDS_TO_CALL_XLA, 0)
        for x in found:
            x.flags.writeable = False  # as XLA's are, so that no caller comes to rely on the difference
        return found
