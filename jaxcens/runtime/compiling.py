"""Compiling the everyday layer's kernels: in float64, with effort in proportion to the work, and once for all time."""

import dataclasses
import functools
import hashlib
import pickle
import threading
import time
import uuid
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from enum import IntEnum
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from jaxcens.numerics.vector import tuning, vectorized
from jaxcens.runtime import custom_calls, keys, memory_maps, user_state
from jaxcens.runtime.devices import TooLargeError, bytes_needed, check_room, device_for_small_work, own_device
from jaxcens.runtime.in_numpy.programs import InNumpy, TooSlowError
from jaxcens.runtime.in_numpy.translating import translate
from jaxcens.runtime.settings import own_settings
from jaxcens.support import store
from jaxcens.support.progress import activity


class Effort(IntEnum):
    """How hard to compile. `WIDE` takes the place of `PLAIN` for a kernel that works on many lanes at once.

    It compiles up to twice as long as `PLAIN`, and runs three to eight times as fast. `TUNED` doubles both again.
    With `NONE` the kernel runs in NumPy, or is compiled as by `QUICK` where that would be slower or cannot be done.
    """

    NONE = -1
    QUICK = 0
    PLAIN = 1
    WIDE = 2
    TUNED = 3

    @property
    def for_many_lanes(self) -> "Effort":
        return Effort.WIDE if self == Effort.PLAIN else self

    @property
    def for_one_call(self) -> "Effort":
        return Effort.NONE if self == Effort.QUICK else self


# XLA would hand reductions to the YNNPACK library. In jaxlib 0.10.2 that gives wrong sums (jax issue 39103), and it
# takes three times as long over our short ones.
SOUND = {"xla_cpu_experimental_ynn_fusion_type": ""}
# The first pass would discard `computed_once` before fusion, and the second cannot compile a loop that holds one. The
# third would compete with our own threads.
_FOR_LANES = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": "cse_barrier_expander,small-while-loop-hoisting,cpu-parallel-task-assigner",
}
OPTIONS: dict[Effort, dict[str, Any]] = {
    Effort.QUICK: {
        **SOUND,
        "xla_cpu_use_fusion_emitters": False,
        "xla_backend_optimization_level": 0,
        "xla_cpu_parallel_codegen_split_count": 1,
    },
    Effort.PLAIN: {
        **SOUND,
        "xla_cpu_use_fusion_emitters": False,
        "xla_backend_optimization_level": 1,
        "xla_cpu_parallel_codegen_split_count": 4,
        "xla_llvm_disable_expensive_passes": True,
    },
    Effort.TUNED: {
        **SOUND,
        **_FOR_LANES,
        "xla_cpu_use_fusion_emitters": True,
        "xla_backend_optimization_level": 3,
        "xla_cpu_parallel_codegen_split_count": 32,
    },
}
OPTIONS[Effort.NONE] = OPTIONS[Effort.QUICK]
OPTIONS[Effort.WIDE] = OPTIONS[Effort.PLAIN] | _FOR_LANES
# The work at which PLAIN, and then TUNED, repays its compiling. A batch's kernel is often called again and again.
_REPAYING_WORK = {"once": (2**22, 2**25), "again": (2**18, 2**20)}
KEPT_KERNELS = 256
_TRANSLATION_EVENT = "/jaxcens/numpy/backend_compile_duration"


@functools.cache
def accepted(*options: tuple[str, Any]) -> dict[str, Any]:
    """Those of the CPU options that this release of XLA knows. None changes a result beyond rounding."""
    if not options:
        return {}
    try:
        jax.jit(jax.lax.optimization_barrier, compiler_options=dict(options)).lower(np.float32(0)).compile()
    except jax.errors.JaxRuntimeError:
        return {} if len(options) == 1 else dict(item for option in options for item in accepted(option).items())
    return dict(options)


class Kernel(NamedTuple):
    """`function(static, *args)`."""

    function: Callable[..., Any]
    static: Hashable = None
    effort: Effort = Effort.NONE
    device: Any = None
    # What to tell a user who is waiting for it.
    title: str = ""
    # Whether it is shaped for a GPU. It then raises TooLargeError, for `within_memory`, if it does not fit.
    is_vectorized: bool = False

    def on(self, kind: str, device: Any = None) -> "Kernel":
        return self._replace(device=device or own_device(kind), is_vectorized=kind == "gpu")

    def __call__(self, *args: Any) -> Any:
        """NumPy in and out, because a float64 JAX array loses its precision outside `enable_x64`."""
        placed = self._replace(device=self.device or device_for_small_work())
        compiled = KERNELS.get(placed, *args)
        try:
            with own_settings(), jax.default_device(placed.device):
                return jax.tree.unflatten(compiled.result, map(np.asarray, compiled.run(*jax.tree.leaves(args))))
        except TooSlowError:
            return self._replace(effort=Effort.QUICK)(*args)
        except jax.errors.JaxRuntimeError as error:
            if not (self.is_vectorized and "RESOURCE_EXHAUSTED" in str(error)):
                raise
            compiled.out_of_memory = True
            raise TooLargeError(2) from None

    @contextmanager
    def _tracing(self) -> Iterator[None]:
        with own_settings(), tuning(self.effort >= Effort.WIDE), vectorized(self.is_vectorized):
            yield

    def _flat(self, structure: Any, results: list[Any]) -> Callable[..., list[Any]]:
        """Tracing it adds the structure of its result to `results`."""

        def flat(*leaves: Any) -> list[Any]:
            found, result = jax.tree.flatten(self.function(self.static, *jax.tree.unflatten(structure, leaves)))
            results.append(result)
            return found

        return flat

    def program_digest(self, *args: Any) -> str:
        """Trace it afresh, and return a digest of the program."""
        leaves, structure = jax.tree.flatten(args)
        with self._tracing(), jax.default_device(device_for_small_work()):
            lowered = jax.jit(flat := self._flat(structure, []), keep_unused=True).lower(*leaves)
        return hashlib.sha256(repr(keys.program_of(lowered, f"jit_{flat.__name__}")).encode()).hexdigest()

    def memory_on_absent(self, card: Any, *args: Any) -> int:
        """The bytes that it would need on a card that is only described."""
        (leaves, structure), there = jax.tree.flatten(args), jax.sharding.SingleDeviceSharding(card)
        with self._tracing(), activity(f"compiling {self.title}"):
            kinds = map(jax.typeof, leaves)
            shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=there, weak_type=x.weak_type) for x in kinds]
            return bytes_needed(jax.jit(self._flat(structure, [])).lower(*shapes).compile())


@dataclasses.dataclass
class _Compiled:
    """A function of flat arrays, and the structure of its result."""

    run: Any
    result: Any
    out_of_memory: bool = False

    @functools.cached_property
    def memory(self) -> int:
        return bytes_needed(self.run)


@dataclasses.dataclass
class _Slot:
    """One kernel in memory: the user's code in it, and the versions of that code which it was compiled from."""

    users_code: tuple[Any, ...]
    versions: tuple[bytes, ...] = ()
    compiled: _Compiled | None = None
    turn: Any = dataclasses.field(default_factory=threading.Lock)


def _if_storable(structure: Any) -> Any:
    """Return the structure of a result, unless it holds a class that another process could not find by its name."""
    with suppress(Exception):  # pickling raises whatever the class makes it raise
        return None if user_state.users_code_in(structure) else pickle.loads(pickle.dumps(structure))
    return None


def _options(kernel: Kernel) -> dict[str, Any]:
    return OPTIONS[kernel.effort] if (kernel.device or jax.local_devices()[0]).platform == "cpu" else {}


def _key_in_memory(kernel: Kernel, structure: Any, leaves: list[Any]) -> Any:
    return kernel._replace(title=""), structure, tuple((np.shape(x), getattr(x, "dtype", type(x))) for x in leaves)


def _name_on_disk(kernel: Kernel, structure: Any, leaves: list[Any]) -> str | None:
    kinds = [f"{kind} {kind.weak_type}" for kind in map(jax.typeof, leaves)]
    call = kernel.function, kernel.static, kernel.effort, kernel.is_vectorized, structure, kinds
    return keys.key_by_name(call, kernel.device or jax.local_devices()[0], _options(kernel))


def effort_for(work: float, use: str = "once", cost: float = 1.0) -> Effort:
    """`work` counts the lifetimes to be fitted, weighted by the method's `cost` beside the tuned MLE's.

    A sampler, whose cost is in the thousands, is a long program too, and its tuning takes more work to repay.
    """
    plain, tuned = _REPAYING_WORK[use]
    return Effort.TUNED if work > tuned * min(max(cost / 200, 1), 10) else Effort(work > plain)


def work_like_compiling(cost: float) -> float:
    """The work that takes as long as compiling one more tuned kernel, for a method of this cost."""
    return 2**26 * cost**0.5


class Kernels:
    """The compiled kernels. Threads may compile different ones at once; `seconds` is the time in which any did."""

    def __init__(self) -> None:
        self._slots: dict[Any, _Slot] = {}
        self._lock = threading.Lock()
        self._compiling, self._since = 0, 0.0
        self.compilations = 0
        self.loads = 0
        self.seconds = 0.0

    def get(self, kernel: Kernel, *args: Any) -> Any:
        leaves, structure = jax.tree.flatten(args)
        key = _key_in_memory(kernel, structure, leaves)
        with self._lock:
            if key not in self._slots:
                self._slots[key] = _Slot(user_state.users_code_in((kernel.function, kernel.static, structure)))
            slot = self._slots[key]
            if len(self._slots) > KEPT_KERNELS:
                del self._slots[next(iter(self._slots))]
        with slot.turn:
            versions, compiled = user_state.versions_of(slot.users_code), slot.compiled
            if compiled is None or versions != slot.versions:
                watching = user_state.tracing(slot.users_code, versions)
                with self._timed(), watching, kernel._tracing(), jax.default_device(kernel.device):
                    compiled = self._made(kernel, structure, leaves)
                slot.versions, slot.compiled = versions, compiled
        if compiled.out_of_memory:
            raise TooLargeError(2)
        if kernel.is_vectorized:
            check_room(compiled.memory, kernel.device)
        return compiled

    def is_kept(self, kernel: Kernel, *args: Any) -> bool:
        """Tell whether it has been compiled before, as far as that can be known without tracing it."""
        (leaves, structure), place = jax.tree.flatten(args), store.usable_folder()
        if getattr(self._slots.get(_key_in_memory(kernel, structure, leaves)), "compiled", None):
            return True
        with kernel._tracing(), jax.default_device(kernel.device):
            return bool(place and (name := _name_on_disk(kernel, structure, leaves)) and store.has(place, name))

    def _make_room(self) -> None:
        """Drop the older half of the kernels, if need be. JAX's own caches would keep some of them alive."""
        if memory_maps.are_running_out():
            with self._lock:
                for key in list(self._slots)[: len(self._slots) // 2]:
                    del self._slots[key]
            jax.clear_caches()

    def _made(self, kernel: Kernel, structure: Any, leaves: list[Any]) -> _Compiled:
        """A kernel that can be described is found on disk without tracing. Any other is known by its program."""
        device, place = kernel.device or jax.local_devices()[0], store.usable_folder()
        wanted, name = _options(kernel), place and _name_on_disk(kernel, structure, leaves)
        kept = self._load(place, name, device, is_lowered=False) if place and name else None
        if kept and kept.result is not None:
            return kept
        results: list[Any] = []
        targets: tuple[str, ...] = ()
        flat = kernel._flat(structure, results)
        if place:
            # A program that comes from JAX's own cache lacks its machine code when it is serialised again. Under a
            # name that is new, it is never found there.
            flat.__name__ = f"kernel_{uuid.uuid4().hex}"
        with activity(f"compiling {kernel.title}".strip()):
            # A program that is its own key must show which arguments it reads, so it keeps the unused ones too.
            traced = jax.jit(flat, keep_unused=not name).trace(*leaves)
            may_translate = kernel.effort == Effort.NONE and device.platform == "cpu" and not kernel.is_vectorized
            began = time.perf_counter()
            if translated := may_translate and translate(traced.jaxpr):
                # Whoever counts compilations through JAX's monitoring must see these beside XLA's.
                jax.monitoring.record_event_duration_secs(_TRANSLATION_EVENT, time.perf_counter() - began)
                made, key = _Compiled(translated, results[0]), name
            else:
                lowered = traced.lower()
                key = name or (place and keys.key_by_program(lowered, flat.__name__, len(leaves), device, wanted))
                if place and key and (kept := kept or self._load(place, key, device, is_lowered=True)):
                    return _Compiled(kept.run, results[0])
                targets = custom_calls.targets_in(lowered) if place and name else ()
                self._make_room()
                made = _Compiled(lowered.compile(accepted(*wanted.items())), results[0])
        with self._lock:
            self.compilations += 1
        if place and key:
            with suppress(Exception):  # a back end that cannot serialise raises whatever it likes
                entry = translated or serialize(made.run), _if_storable(made.result) if name else None, targets
                store.write(place, key, pickle.dumps(entry))
        return made

    def _load(self, place: Path, key: str, device: Any, is_lowered: bool) -> _Compiled | None:
        if (content := store.read(place, key)) is None:
            return None
        try:
            run, result, targets = pickle.loads(content)
            if not (is_lowered or custom_calls.prepared(targets)):
                return None
            if not isinstance(run, InNumpy):
                self._make_room()
                run = deserialize_and_load(run[0], run[1], run[2], backend=device.client, execution_devices=[device])
        except Exception:  # likewise; it is compiled again
            return None
        with self._lock:
            self.loads += 1
        return _Compiled(run, result)

    @contextmanager
    def _timed(self) -> Iterator[None]:
        with self._lock:
            self._since = self._since if self._compiling else time.perf_counter()
            self._compiling += 1
        try:
            yield
        finally:
            with self._lock:
                self._compiling -= 1
                self.seconds += 0 if self._compiling else time.perf_counter() - self._since


KERNELS = Kernels()
