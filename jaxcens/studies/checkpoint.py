"""A study's progress, and keeping it in a file.

A cell's whole tasks are summed apart from its last, short one. So a resumed or extended study adds up the same
sums in the same order as one that was never stopped.
"""

import base64
import dataclasses
import hashlib
import itertools
import json
import os
import time
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxcens.runtime.compiling import Effort
from jaxcens.studies.controls import Controls
from jaxcens.studies.design import Cell, Design
from jaxcens.studies.fingerprint import RULES, earlier_fingerprints, fingerprint, is_stale
from jaxcens.studies.programs import Programs, programs_of
from jaxcens.studies.tally import CellSums, RowSums, Tally
from jaxcens.support import textfile
from jaxcens.support.errors import InputError, located, warn

CHECKPOINT_FORMAT = 1
_SECONDS_BETWEEN_SAVES = 2.0


class CellProgress(NamedTuple):
    """`whole` covers the replicates before `whole_end`, and `rest` those from there to `end`."""

    whole: Tally | None = None
    whole_end: int = 0
    rest: Tally | None = None
    end: int = 0

    def with_task(self, tally: Tally, end: int, is_whole: bool) -> "CellProgress":
        if not is_whole:
            return self._replace(rest=tally, end=end)
        return CellProgress(self.whole.merged(tally) if self.whole else tally, end, None, end)

    def for_cell(self, cell: Cell) -> "CellProgress":
        """Drop the sums of control variates that an earlier jaxcens kept for a cell that must do without them."""
        if isinstance(cell.controls, Controls):
            return self
        whole, rest = (tally and tally.without_controls() for tally in (self.whole, self.rest))
        return self._replace(whole=whole, rest=rest)

    @property
    def total(self) -> Tally:
        return self.whole.merged(self.rest) if self.whole and self.rest else self.whole or self.rest  # type: ignore[return-value]


def _packed(tally: Tally | None) -> Any:
    def array(x: np.ndarray) -> list[Any]:
        return [x.shape, base64.b64encode(np.asarray(x, "<f8").tobytes()).decode()]

    return tally and {
        name: array(np.asarray(x))
        for name, x in (tally.rows._asdict() | tally.cell._asdict() | {"extremes": tally.extremes}).items()
        if x is not None
    }


def _unpacked(packed: Any) -> Tally | None:
    if packed is None:
        return None
    arrays = {
        name: np.frombuffer(base64.b64decode(text), "<f8").reshape(shape) for name, (shape, text) in packed.items()
    }
    return Tally(
        RowSums(*(arrays[name] for name in RowSums._fields if name in arrays)),
        CellSums(*(arrays[name] for name in CellSums._fields if name in arrays)),
        arrays["extremes"],
    )


def _checksum(cells: Any) -> str:
    return hashlib.sha256(json.dumps(cells, sort_keys=True).encode()).hexdigest()


@dataclasses.dataclass
class Progress:
    """Without a path, nothing is kept.

    `efforts` says how hard each cell's kernels were compiled. That moves the last digits, so a resumed run follows it.
    """

    path: str | os.PathLike[str] | None
    study: str
    cells: list[CellProgress]
    programs: Programs | None = None
    efforts: list[list[int]] = dataclasses.field(default_factory=list)
    due: float = 0.0
    is_behind: bool = False

    @classmethod
    def resumed(cls, path: str | os.PathLike[str] | None, design: Design, device: str, precision: str) -> "Progress":
        fresh = [CellProgress()] * len(design.cells)
        if path is None:
            return cls(None, "", fresh)
        textfile.check_writable(path)
        progress = cls(path, fingerprint(design, device, precision), fresh, programs_of(design))
        if Path(path).exists():
            with located(f"checkpoint {path}"):
                progress.cells = progress._read(path, design, earlier_fingerprints(design, device, precision))
        return progress

    def _read(
        self, path: str | os.PathLike[str], design: Design, earlier: Iterable[tuple[str, str]]
    ) -> list[CellProgress]:
        untouched = "It was left untouched: move it, or name another file."
        try:
            saved = textfile.read_json(path)
            later = saved["checkpoint_format"] != CHECKPOINT_FORMAT
            intact = later or saved["checksum"] == _checksum([saved["study"], saved["cells"]])
        except (InputError, KeyError, TypeError):
            intact = False
        if not intact:
            raise InputError(f"it is damaged, or not a checkpoint. {untouched}")
        if later:
            raise InputError(
                f"its format is {saved['checkpoint_format']!r}, and this jaxcens reads {CHECKPOINT_FORMAT}. {untouched}"
            )
        rules = (rule for own, rule in itertools.chain([(self.study, RULES[0])], earlier) if own == saved["study"])
        if (rule := next(rules, None)) is None:
            raise InputError(f"it belongs to another study, seed, device or precision. {untouched}")
        self._check_programs(saved.get("programs"), untouched)
        with suppress(KeyError, TypeError, ValueError):  # an earlier jaxcens did not write them
            self.efforts = [list(map(Effort, own)) for own in saved["efforts"]]
        cells = [
            CellProgress(_unpacked(whole), whole_end, _unpacked(rest), end)
            for whole, whole_end, rest, end in saved["cells"]
        ]
        cells = [own.for_cell(cell) for own, cell in zip(cells, design.cells, strict=True)]
        if any(stale := [is_stale(cell, rule) for cell in design.cells]):
            warn(
                f"an earlier jaxcens had a wrong or missing value in {sum(stale)} of the checkpoint's cells. They are "
                "run again."
            )
            cells = [CellProgress() if again else cell for cell, again in zip(cells, stale, strict=True)]
        if (done := max(cell.end for cell in cells)) > (replicates := design.replicates):
            raise InputError(f"it already holds {done:,} replicates. Ask for at least as many.")
        return [cell if cell.end == replicates else cell._replace(rest=None, end=cell.whole_end) for cell in cells]

    def _check_programs(self, saved: Any, untouched: str) -> None:
        """The fingerprint sees most edits to a user's code. The traced programs see all, if they can be compared."""
        if self.programs is None:
            return
        if not (isinstance(saved, dict) and saved.get("tools") == self.programs.tools):
            warn(
                f"{self.path} was written with another jaxcens, JAX or machine, so not every edit to your own code "
                "since then can be seen. If that code or what it reads has changed, remove the checkpoint."
            )
        elif saved.get("digest") != self.programs.digest:
            raise InputError(
                f"your own code, or something that it reads, has changed since it was written. {untouched}"
            )

    def save(self, only_if_due: bool = False) -> None:
        began = time.monotonic()
        if self.path is None or (only_if_due and began < self.due):
            return
        cells = [[_packed(cell.whole), cell.whole_end, _packed(cell.rest), cell.end] for cell in self.cells]
        checked: dict[str, Any] = {"study": self.study, "checksum": _checksum([self.study, cells]), "cells": cells}
        checked |= {"programs": self.programs._asdict()} if self.programs else {}
        try:
            with textfile.atomic_file(self.path) as file:
                json.dump({"checkpoint_format": CHECKPOINT_FORMAT, **checked, "efforts": self.efforts}, file)
            self.is_behind = False
        except InputError as error:  # the study matters more than its checkpoint, and the next try may succeed
            if not self.is_behind:
                warn(f"the checkpoint is behind, but the study goes on: {error}")
            self.is_behind = True
        self.due = time.monotonic() + max(_SECONDS_BETWEEN_SAVES, 20 * (time.monotonic() - began))
