"""Telling whether a user's code has changed since a checkpoint was written, by the programs that it traces to."""

import dataclasses
import hashlib
from typing import NamedTuple

import jax

from jaxcens.runtime import keys
from jaxcens.runtime.compiling import Effort, Kernel
from jaxcens.runtime.parallel import on_threads
from jaxcens.runtime.user_state import users_code_in
from jaxcens.studies.design import Design
from jaxcens.studies.kernel import each_replicate
from jaxcens.studies.running import Part
from jaxcens.studies.tasks import whole_cells


class Programs(NamedTuple):
    """A `digest` of the traced programs. Two can be compared only if the same `tools` traced them."""

    tools: str
    digest: str


def _digest(part: Part) -> str:
    layout = part.layout._replace(block=1, blocks=1, effort=Effort.QUICK)
    return Kernel(each_replicate, layout).program_digest(part.call)


def programs_of(design: Design) -> Programs | None:
    """Trace each kernel that holds code of the user's, in a form that does not depend on the number of replicates."""
    parts: dict[object, Part] = {}
    for whole in whole_cells(dataclasses.replace(design, replicates=1)):
        for part in whole.parts:
            parts.setdefault((part.layout.slots, jax.tree.structure(part.call)), part)
    if not (own := [part for key, part in parts.items() if users_code_in(key)]):
        return None
    return Programs(keys.tools(), hashlib.sha256("".join(on_threads(_digest, own)).encode()).hexdigest())
