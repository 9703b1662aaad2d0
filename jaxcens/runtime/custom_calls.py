"""Calls from a compiled program into a library, such as LAPACK.

JAX prepares such a library only while it lowers a call to it (jax issue 28908). A program that is loaded from disk
skips that step, and would jump to an address that is not yet filled in.
"""

import functools
import re
from collections.abc import Collection
from typing import Any

import jax
import numpy as np

# These only mark values for the compiler.
_MARKS = {"Sharding", "LayoutConstraint", "annotate_device_placement"}


def targets_in(lowered: Any) -> tuple[str, ...]:
    return tuple(sorted(set(re.findall(r'custom_call @"?([^\s("]+)', lowered.as_text())) - _MARKS))


@functools.cache
def _prepare_lapack() -> None:
    """Lowering one of its routines prepares them all."""
    jax.jit(jax.lax.linalg.cholesky).trace(np.eye(2, dtype=np.float32)).lower(lowering_platforms=("cpu",))


def prepared(targets: Collection[str]) -> bool:
    """Prepare these libraries if we know how. Otherwise the program has to be lowered again before it is loaded."""
    if not all(target.startswith("lapack_") for target in targets):
        return False
    if targets:
        _prepare_lapack()
    return True
