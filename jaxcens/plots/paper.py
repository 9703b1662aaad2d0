"""Probability paper: a scale of shares failed on which one distribution is a straight line."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcens.families import Family
from jaxcens.families.composite import leaves_of
from jaxcens.fitting import fitted
from jaxcens.fitting.result import Fit
from jaxcens.plots import lettering, style

# In the order in which they get a tick, where there is room.
_PERCENTS = (*np.logspace(-7, 0, 8), 5, 10, 20, 50, 90, 99, 99.9, 0.5, 2, 30, 70, 80, 95, 0.2, 0.05, 0.02)
_MOST_POINTS = 2000


class Paper(NamedTuple):
    member: Family

    @classmethod
    def of(cls, fit: Fit) -> "Paper":
        """That of its first group, and of that one's first part."""
        dist = fitted.distributions(fit.solution.model, fit.solution.centre.params).without_stress()
        dist = leaves_of(type(dist))[0].within(dist)
        return cls(jax.tree.map(lambda x: np.ravel(x)[0], dist))

    def __call__(self, share: Any) -> np.ndarray:
        if not len(share):
            return share
        padded = np.resize(np.clip(share, 1e-15, 1 - 1e-15), max(32, 1 << len(share).bit_length()))
        return np.where(np.isnan(share), np.nan, fitted.on_probability_paper(self.member, padded)[: len(share)])

    def draw_points(self, ax: Any, g: int, x: np.ndarray, share: np.ndarray, label: str | None) -> None:
        thin = np.unique(np.linspace(0, len(x) - 1, min(len(x), _MOST_POINTS)).astype(int))
        ax.plot(x[thin], self(share[thin]), style.marker(g), color=style.colour(g), markersize=5, label=label)

    def rule(self, ax: Any, shares: np.ndarray, which: str = "y") -> None:
        """Label an axis in per cent, with room for these shares."""
        low, high = self(np.array([shares.min() / 2, max(min(2 * shares.max(), 1 - (1 - shares.max()) / 3), 0.2)]))
        ticks: dict[float, str] = {}
        for percent, place in zip(_PERCENTS, self(np.array(_PERCENTS) / 100), strict=True):
            if low <= place <= high and all(abs(place - other) > (high - low) / 22 for other in ticks):
                ticks[place] = f"{percent:g}"
        getattr(ax, f"set_{which}ticks")(sorted(ticks))
        getattr(ax, f"{which}axis").set_major_formatter(lettering.RankedLabels(ticks))
        ax.set(**{f"{which}lim": (low, high)})
