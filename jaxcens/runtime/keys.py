"""The names under which compiled kernels are kept. A stale one is a wrong answer, so a name covers every input."""

import functools
import hashlib
import os
import platform
import re
import sys
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np

from jaxcens.runtime.descriptions import UnsettledError, described
from jaxcens.support.version import __version__

_PACKAGE = Path(__file__).parents[1]
# Their code is traced into kernels, or computes constants of them.
_TRACED_LIBRARIES = ("numpyro", "optax", "scipy")
_ENVIRONMENT = ("XLA_", "LIBTPU_", "NVIDIA_TF32", "ONEDNN_")
# JAX's settings that cannot change what a program computes.
_HARMLESS = re.compile("cache|traceback")


def _source() -> str:
    digest = hashlib.sha256(__version__.encode())
    for path in sorted(_PACKAGE.rglob("*.py")):
        digest.update(path.relative_to(_PACKAGE).as_posix().encode() + path.read_bytes())
    return digest.hexdigest()


# Taken now, and not when it is first needed, by which time the files may no longer be the code that is running.
_SOURCE = _source()


def _processor() -> str:
    with suppress(OSError), open("/proc/cpuinfo") as info:
        first = info.read(2**14).partition("\n\n")[0].splitlines()
        return str([line for line in first if line.startswith(("model", "vendor", "flags", "Features", "CPU "))])
    # Elsewhere the instruction set is not to hand, so a cache serves one machine.
    return f"{platform.node()} {platform.processor()}"


def _installed(library: str) -> Any:
    """Known by its main file, since importing it or reading its version would take longer than a kept kernel saves."""
    origin = getattr(find_spec(library), "origin", None)
    return origin and (origin, (found := os.stat(origin)).st_mtime_ns, found.st_ctime_ns, found.st_size)


@functools.cache
def _surroundings() -> list[Any]:
    versions = sys.version, jax.__version__, jaxlib.__version__, np.__version__
    return [versions, list(map(_installed, _TRACED_LIBRARIES)), platform.machine(), _processor()]


def _key(program: Any, device: Any, options: dict[str, Any]) -> str:
    target = (
        device.platform,
        device.device_kind,
        device.id,
        device.client.platform_version,
        device.client.device_count(),
    )
    environment = sorted(item for item in os.environ.items() if item[0].startswith(_ENVIRONMENT))
    settings = sorted((name, str(x)) for name, x in jax.config.values.items() if not _HARMLESS.search(name))
    parts = [_SOURCE, _surroundings(), target, environment, settings, sorted(options.items()), program]
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def tools() -> str:
    """Name all but a user's own code that decides what a function is traced to."""
    return _key(None, jax.local_devices()[0], {})


def key_by_name(call: Any, device: Any, options: dict[str, Any]) -> str | None:
    """Return the key of a call without tracing it, or None if some part of it cannot be described."""
    try:
        return _key(described(call), device, options)
    except UnsettledError:
        return None


def key_by_program(lowered: Any, name: str, arguments: int, device: Any, options: dict[str, Any]) -> str | None:
    """For a lowered function of this `name` and so many `arguments`. None if the key could not cover all of it.

    No file can hold a call back into Python. A newer JAX takes long constants out of the text, as further arguments.
    """
    main = next(x for x in lowered.compiler_ir().body.operations if x.name.value == "main")
    text, constants = program_of(lowered, name)
    if "callback" in text or len(main.arguments) != arguments + len(constants):
        return None
    return _key([text, constants], device, options)


def program_of(lowered: Any, name: str) -> tuple[str, list[bytes]]:
    """Return the text of a lowered function without its `name`, and a digest of each constant that lies outside it."""
    constants = getattr(lowered._lowering, "const_args", ())
    plain = (jax.random.key_data(x) if jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key) else x for x in constants)
    return lowered.as_text().replace(name, ""), [hashlib.sha256(np.asarray(x).tobytes()).digest() for x in plain]
