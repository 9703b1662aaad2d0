"""XLA's ways to index an array, with its treatment of indices that are out of range."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np


def _window(shape: Sequence[int], sizes: Sequence[int], starts: Sequence[Any]) -> tuple[slice, ...]:
    firsts = (min(max(int(start), 0), whole - size) for start, whole, size in zip(starts, shape, sizes, strict=True))
    return tuple(slice(first, first + size) for first, size in zip(firsts, sizes, strict=True))


def dynamic_slice(sizes: Sequence[int], x: np.ndarray, *starts: Any) -> np.ndarray:
    return x[_window(x.shape, sizes, starts)]


def dynamic_update_slice(x: np.ndarray, update: np.ndarray, *starts: Any) -> np.ndarray:
    x = np.array(x, order="C")
    x[_window(x.shape, update.shape, starts)] = update
    return x


def pad(widths: Sequence[tuple[int, int, int]], x: np.ndarray, filler: Any) -> np.ndarray:
    """Each axis has the widths before, after and between its elements. A negative one cuts elements off."""
    shape, placed, kept = [], [], []
    for size, (before, after, between) in zip(x.shape, widths, strict=True):
        first, span = max(before, 0), size + max(size - 1, 0) * between
        shape.append(first + span + max(after, 0))
        placed.append(slice(first, first + span, between + 1))
        kept.append(slice(first - before, shape[-1] + min(after, 0)))
    padded = np.full(shape, filler, x.dtype)
    padded[tuple(placed)] = x
    return padded[tuple(kept)]


class Windows(NamedTuple):
    """Where the elements of a gather's result, or of a scatter's updates, lie in the flattened operand.

    Each index is the start of a window along one axis of the operand. It can be at most `lasts`, and moves the place by
    `strides`. To that are added the `offsets` within the window and the batch.
    """

    shape: tuple[int, ...]
    index_shape: tuple[int, ...]
    lasts: list[int]
    strides: list[int]
    offsets: list[np.ndarray]

    @classmethod
    def of(cls, operand: tuple[int, ...], shape: tuple[int, ...], numbers: Any) -> "Windows":
        """`numbers` are a gather's or a scatter's dimension numbers, which have like fields in the same order."""
        in_window, collapsed, indexed, batched, batched_in_indices = numbers
        strides = [math.prod(operand[axis + 1 :]) for axis in range(len(operand))]
        in_indices = [axis for axis in range(len(shape)) if axis not in in_window]
        kept = [axis for axis in range(len(operand)) if axis not in (*collapsed, *batched)]
        windows = dict(zip(kept, in_window, strict=True))
        axes = windows | {own: in_indices[i] for own, i in zip(batched, batched_in_indices, strict=True)}
        return cls(
            shape,
            tuple(1 if axis in in_window else size for axis, size in enumerate(shape)),
            [operand[own] - (shape[windows[own]] if own in windows else 1) for own in indexed],
            [strides[own] for own in indexed],
            [strides[own] * np.arange(shape[i]).reshape(-1, *[1] * (len(shape) - i - 1)) for own, i in axes.items()],
        )

    def places(self, indices: np.ndarray) -> np.ndarray:
        """A window that is out of range is moved to the nearest place where it fits."""
        places: Any = sum(self.offsets)
        for i, (last, stride) in enumerate(zip(self.lasts, self.strides, strict=True)):
            start = np.minimum(np.maximum(indices[..., i].astype(np.intp), 0), last)
            places = places + (start * stride).reshape(self.index_shape)
        return places if np.shape(places) == self.shape else np.broadcast_to(places, self.shape)

    def are_inside(self, indices: np.ndarray) -> Any:
        return ((indices >= 0) & (indices <= self.lasts)).all(-1).reshape(self.index_shape)


def gather(windows: Windows, filler: Any, x: np.ndarray, indices: np.ndarray) -> np.ndarray:
    found = x.ravel()[windows.places(indices)]
    return found if filler is None else np.where(windows.are_inside(indices), found, filler)


def take(axis: int, x: np.ndarray, indices: np.ndarray) -> np.ndarray:
    return x.take(indices[..., 0], axis, mode="clip")


def scatter(windows: Windows, combine: Any, clips: bool, x: np.ndarray, indices: np.ndarray, updates: Any) -> Any:
    """Without a ufunc to `combine` them, the updates replace the old values."""
    flat, places, updates = x.flatten(), windows.places(indices), np.asarray(updates)
    if not (clips or (inside := windows.are_inside(indices)).all()):
        inside = np.broadcast_to(inside, windows.shape)
        places, updates = places[inside], updates[inside]
    if combine is None:
        flat[places] = updates
    else:
        combine.at(flat, np.ravel(places), updates.ravel())
    return flat.reshape(x.shape)
