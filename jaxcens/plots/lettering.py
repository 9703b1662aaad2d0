"""Keeping a plot's text legible: tick labels that do not touch, and fonts that have the user's letters."""

import contextlib
import functools
import itertools
import math
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib import font_manager, ft2font, rcParams, text, ticker

from jaxcens.support.errors import warn

# The width of a digit, the least gap between two labels, and the height of a line, in the size of their font.
_DIGIT, _GAP, _LINE = 0.64, 0.5, 1.1


def _places(axis: Any, values: Any) -> np.ndarray:
    """Return where the ticks are drawn, in the size of their labels' font."""
    size = axis.get_major_ticks(1)[0].label1.get_fontsize() * axis.axes.figure.dpi / 72
    transform = getattr(axis.axes, f"get_{axis.axis_name}axis_transform")()
    return transform.transform([(x, x) for x in values])[:, "xy".index(axis.axis_name)] / size  # type: ignore[no-any-return]


def _spaced(axis: Any, values: Any, labels: list[str]) -> list[str]:
    """Blank labels until the rest have room: on a log scale all but the roundest, and otherwise every other one."""
    if axis.axis_name != "x" or len(labels) < 2:
        return labels
    places = _places(axis, values)
    low, high = sorted(axis.get_view_interval())
    shown = [i for i, x in enumerate(values) if low <= x <= high]

    def fit(kept: list[int]) -> bool:
        return all(
            abs(places[j] - places[i]) >= _DIGIT * (len(labels[i]) + len(labels[j])) / 2 + _GAP
            for i, j in itertools.pairwise(kept)
        )

    powers = [i for i in shown if values[i] > 0 and abs(math.log10(values[i]) - round(math.log10(values[i]))) < 1e-9]
    rounder = [powers] * (axis.get_scale() == "log" and len(powers) > 1)
    choices = [shown, *rounder, *(shown[::step] for step in range(2, len(shown) + 1))]
    kept = next(filter(fit, choices), shown)
    return [label if i in kept else "" for i, label in enumerate(labels)]


class SpacedNumbers(ticker.ScalarFormatter):
    """Matplotlib's usual labels, with as many as there is room for when they are drawn."""

    def format_ticks(self, values: list[float]) -> list[str]:
        return _spaced(self.axis, values, super().format_ticks(values))


class SpacedPlainNumbers(ticker.Formatter):
    """The same for a log scale, where each label is a plain number."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{x:,.0f}" if 1e4 <= x < 1e8 and x == round(x) else f"{x:g}"

    def format_ticks(self, values: list[float]) -> list[str]:
        return _spaced(self.axis, values, super().format_ticks(values))


class RankedLabels(ticker.Formatter):
    """Labels for given places, of which the earlier ones come first where there is not room for all."""

    def __init__(self, labels: dict[float, str]) -> None:
        self.labels = labels

    def __call__(self, x: float, pos: int | None = None) -> str:
        return self.labels.get(x, "")

    def format_ticks(self, values: list[float]) -> list[str]:
        axis: Any = self.axis
        kept: dict[float, float] = {}
        places = dict(zip(self.labels, _places(axis, list(self.labels)), strict=True))
        for x, label in self.labels.items():
            reach = (_DIGIT * len(label) + _GAP if axis.axis_name == "x" else _LINE) / 2
            if all(abs(places[x] - places[other]) >= reach + own for other, own in kept.items()):
                kept[x] = reach
        return [self(x) * (x in kept) for x in values]


@functools.cache
def _letters_in(path: str) -> frozenset[int]:
    try:
        return frozenset(ft2font.FT2Font(path).get_charmap())
    except (OSError, RuntimeError):
        return frozenset()


@functools.cache
def _fonts_for(missing: frozenset[int]) -> tuple[list[str], frozenset[int]]:
    """Return the names of installed fonts that have these letters, and the letters that none has."""
    names, paths = [], sorted(font_manager.findSystemFonts(), key=lambda x: ("bold" in x.lower(), x))
    while missing and paths:
        whole = next((path for path in paths if missing <= _letters_in(path)), None)
        best = whole or paths[np.argmax([len(missing & _letters_in(path)) for path in paths])]
        if not missing & _letters_in(best):
            break
        paths.remove(best)
        with contextlib.suppress(RuntimeError, OSError):  # such as a font of bitmaps
            font_manager.fontManager.addfont(best)  # Matplotlib's own list may be older than the font
            names.append(ft2font.FT2Font(best).family_name)
            missing -= _letters_in(best)
    return names, missing


def find_fonts(artist: Any) -> str:
    """Give each text that its font cannot show an installed font that can. Return the letters that are left."""
    own = [x for x in artist.findobj(text.Text) if not x.get_text().isascii()]
    if not own:
        return ""
    usual = _letters_in(font_manager.findfont(font_manager.FontProperties()))
    missing = frozenset(ord(letter) for x in own for letter in x.get_text() if letter.isprintable()) - usual
    names, lacking = _fonts_for(missing) if missing else ([], missing)
    for x in own if names else ():
        x.set_fontfamily([*rcParams["font.family"], *names])
    return "".join(map(chr, sorted(lacking)))


@contextlib.contextmanager
def without_warnings_of_letters() -> Iterator[None]:
    """Matplotlib would warn of each missing letter, each time that it measures one."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        yield


def warn_of_boxes(letters: str) -> None:
    if letters:
        warn(
            f"no installed font has the letters {letters[:8]}, so the plot shows boxes for them. Install one, such as "
            "Noto Sans. A report uses the browser's fonts."
        )
