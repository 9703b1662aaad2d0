"""Evaluating a distribution whose lanes hold its estimate and the values that it may plausibly have instead."""

import dataclasses
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcens.evaluation.assemblies import simple_parts, with_parts
from jaxcens.evaluation.result import Course, Subject
from jaxcens.families.ranges import FAILED, POSITIVE, Range
from jaxcens.families.systems import K_OF_N, SERIES, Structure, System
from jaxcens.models.status import Status
from jaxcens.quantities.estimand import Estimand
from jaxcens.quantities.names import check_costs, quantity_of
from jaxcens.runtime.compiling import Kernel, effort_for
from jaxcens.support.errors import InputError
from jaxcens.support.user_code import blamed

WALD, LOG_WALD, POSTERIOR, WIDENED, NO_LIMITS = "wald", "log-wald", "equal-tailed", "widened", "none"
# The lanes of the delta method lie this share of a standard error to each side of the estimate.
STEP = 1e-3
_AGES_AT_ONCE = 32
_ALONE = Structure(SERIES, ("1",))
_SHARES_FAILED = np.array([0.002, 0.5, 0.99])
# A table ends at so many times the median, however long the tail.
_MOST_MEDIANS = 8
USUAL = ("mean", "median", "quantile(0.1)")


def _values(_: None, dist: Any, quantity: Estimand) -> Any:
    return quantity.link_value(dist), quantity.value(dist)


def _from_link(allowed: Range, link_values: Any) -> Any:
    return allowed.from_link(link_values)


def _span(_: None, dist: Any) -> Any:
    can_fail = -jnp.expm1(-dist.lifelong_hazard()) if dist.traits.may_never_fail else 1
    return dist.time_at_hazard(-jnp.log1p(-_SHARES_FAILED[:, None] * can_fail)).value


def _gradients(_: None, system: System, quantity: Estimand) -> Any:
    """Differentiate it by the log of a factor on each simple part's life. Each lane takes one part's direction."""
    parts = [part for _, part in simple_parts(system)]

    def value(stretches: Any) -> Any:
        stretched = (System.of(_ALONE, [part], x) for part, x in zip(parts, stretches, strict=True))
        return quantity.value(with_parts(system, stretched))

    return jax.jvp(value, (jnp.zeros((len(parts),) * 2),), (jnp.eye(len(parts)),))[1]


class Limits(NamedTuple):
    """How limits come from the lanes after the first, which is the estimate's.

    For the delta method they are pairs that lie a `STEP` up and down each independent axis of the error. Otherwise they
    are draws from the `POSTERIOR`. Each vague part skews that to the worse side, and in a series those skews add up. So
    `WIDENED` limits also take in an interval of the same width, on the link scale, about the estimate.
    """

    method: str = NO_LIMITS
    level: float = 0.95
    side: str = "both"

    @np.errstate(all="ignore")
    def of(self, allowed: Range, links: np.ndarray, values: np.ndarray) -> dict[str, np.ndarray]:
        """Summarise the last axis."""
        value, others = values[..., 0], values[..., 1:]
        tail = (1 - self.level) / (2 if self.side == "both" else 1)
        if self.method == NO_LIMITS:
            return dict.fromkeys(("value", "se", "lower", "upper"), value * np.nan) | {"value": value}
        if self.method in (POSTERIOR, WIDENED):
            se, (lower, upper) = others.std(-1), np.quantile(others, [tail, 1 - tail], -1, method="inverted_cdf")
            if self.method == WIDENED:
                width = np.ptp(np.quantile(links[..., 1:], [tail, 1 - tail], -1, method="inverted_cdf"), 0)
                ends = Kernel(_from_link, allowed)(links[..., 0] + np.multiply.outer([-0.5, 0.5], width))
                lower, upper = np.fmin(lower, ends.min(0)), np.fmax(upper, ends.max(0))
        else:
            se, spread = (np.linalg.norm(x[..., 1::2] - x[..., 2::2], axis=-1) / (2 * STEP) for x in (values, links))
            reach = NormalDist().inv_cdf(1 - tail) * np.array([-1.0, 1.0]).reshape(2, *[1] * value.ndim)
            ends = (
                value + reach * se
                if self.method == WALD
                else Kernel(_from_link, allowed)(links[..., 0] + reach * spread)
            )
            lower, upper = np.sort(ends, 0)
        lower, upper = (x * np.nan if self.side == other else x for x, other in ((lower, "upper"), (upper, "lower")))
        return {"value": value, "se": se, "lower": lower, "upper": upper}


@dataclasses.dataclass(frozen=True)
class OnLanes:
    """A distribution whose numbers each have one axis, of one lane or of all."""

    dist: Any
    limits: Limits = dataclasses.field(default_factory=Limits)
    label: str = ""

    @property
    def estimate(self) -> Any:
        return jax.tree.map(lambda x: x[:1], self.dist)

    def _summary(self, dist: Any, quantity: Estimand, points: int = 1) -> dict[str, np.ndarray]:
        lanes, parts = max(map(len, jax.tree.leaves(dist))), len(list(simple_parts(dist)))
        is_at_an_age = quantity.kind in ("reliability", "hazard", "parameter")
        work = lanes * points * parts * (1 if is_at_an_age else 2000 if quantity.may_not_exist or parts > 1 else 10)
        with blamed("your quantity") if quantity.kind == "function" else nullcontext():
            found = Kernel(_values, None, effort_for(work).for_one_call)(dist, quantity)
        shape = (points, lanes) if points > 1 else (lanes,)
        return self.limits.of(quantity.range, *(np.broadcast_to(x, shape) for x in found))

    def asked(self, quantity: Any, name: str | None) -> tuple[str, Any, Estimand]:
        """Return the quantity's name, the distribution that it is of, and its estimand. Brackets may name a part."""
        estimand, text, label = quantity_of(quantity, type(self.dist.without_stress()), name)
        if estimand.kind == "failure" or estimand.is_comparison:
            instead = "predict" if estimand.kind == "failure" else "fit"
            raise InputError(f"{text} is not a quantity of one life. The command {instead} gives it.")
        check_costs(estimand)
        if label is not None and not isinstance(self.dist, System):
            raise InputError(f"{text} cannot take [{label}] here. Put a group or a condition after the fit's name.")
        dist = self.dist if label is None else self.dist.part(label)
        brackets = "".join(f"[{x}]" for x in (label, self.label) if x)
        return text + brackets, dist, estimand

    def entry(self, dist: Any, quantity: Estimand) -> dict[str, Any]:
        entry: dict[str, Any] = {key: float(x) for key, x in self._summary(dist, quantity).items()}
        if entry["value"] == np.inf and dist.traits.may_never_fail:
            return entry | {"never_reached": True, "note": "this is never reached, since some units never fail."}
        if not np.isfinite(entry["value"]):
            said = quantity.why_missing(Status.NO_MOMENT, False).replace("the fitted parameters", "these values")
            return entry | {"note": said if quantity.may_not_exist else "this is infinite, or too large to compute."}
        return entry | ({"unbounded": ["upper"]} if entry["upper"] == np.inf else {})

    def along(self, kind: str, ages: np.ndarray) -> Course:
        own, allowed = ("reliability", FAILED) if kind == "unreliability" else (kind, POSITIVE)
        chunks = np.resize(ages, (-(-len(ages) // _AGES_AT_ONCE), _AGES_AT_ONCE, 1))
        found = [self._summary(self.dist, Estimand(own, allowed, x), _AGES_AT_ONCE) for x in chunks]
        return Course(*(np.concatenate([x[field] for x in found])[: len(ages)] for field in Course._fields))

    def span(self) -> tuple[float, float]:
        first, median, last = map(float, Kernel(_span)(self.estimate)[:, 0])
        last = min(last, _MOST_MEDIANS * median) if first >= 0 else last
        if not first < last < np.inf:
            raise InputError("this life spans too many powers of ten for a table. Name the ages with --ages.")
        return (first if first < 0 or first > 0.75 * last else 0.0), last

    def parts(self) -> list[Subject]:
        if not isinstance(whole := self.estimate, System):
            return []
        labels = ["one part"] if whole.structure.kind == K_OF_N else whole.structure.labels
        return [OnLanes(x, label=f"part {a}" if a.isdigit() else a) for a, x in zip(labels, whole.parts, strict=True)]

    def gains(self, name: str, quantity: Estimand) -> list[dict[str, Any]]:
        """Rank a system's parts by the gradient in the log of each one's life. The parts within one follow it."""
        paths = [path for path, _ in simple_parts(self.dist)]
        if len(paths) < 2 or not (np.isfinite(own := Kernel(_gradients)(self.estimate, quantity)).all() and own.any()):
            return []
        totals: dict[tuple[str, ...], float] = {}
        for path, gradient in zip(paths, own, strict=True):
            for depth in range(1, len(path) + 1):
                totals[path[:depth]] = totals.get(path[:depth], 0.0) + gradient

        def rank(path: tuple[str, ...]) -> list[Any]:
            return [(-float(f"{abs(totals[path[: i + 1]]):.9g}"), label) for i, label in enumerate(path)]

        whole = np.abs(own).sum()
        return [
            {"part": "/".join(path), "quantity": name, "gradient": totals[path], "share": abs(totals[path]) / whole}
            for path in sorted(totals, key=rank)
        ]


def on_one_lane(dist: Any) -> Any:
    if any(np.size(x) > 1 for x in jax.tree.leaves(dist)):
        raise InputError("this distribution has arrays of values. Give one, or call its own methods on them all.")
    return jax.tree.map(lambda x: np.asarray(x, float).reshape(1), dist)


def named(quantities: Any) -> list[tuple[Any, str | None]]:
    """Pair one quantity, each of a list or each of a dict with the name that was chosen for it."""
    if isinstance(quantities, Mapping):
        return [(quantity, name) for name, quantity in quantities.items()]
    is_list = isinstance(quantities, Sequence) and not isinstance(quantities, str)
    return [(quantity, None) for quantity in (quantities if is_list else [quantities])]
