"""Which step, level, group or cause of a sample is the reason that it has no estimate."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxcens.data.causes import has_cause
from jaxcens.data.covariates import written
from jaxcens.data.levels import failures_of
from jaxcens.data.record import Record
from jaxcens.data.sample import Sample
from jaxcens.families.mixtures import Limited
from jaxcens.fitting.adequacy import steps_at_failure

_MOST_NAMED = 6


def named(labels: Iterable[str]) -> str:
    distinct = list(dict.fromkeys(filter(None, labels)))
    more = f" and {len(distinct) - _MOST_NAMED:,} more" * (len(distinct) > _MOST_NAMED)
    return "; ".join(distinct[:_MOST_NAMED]) + more


def _levels(sample: Sample, chosen: np.ndarray) -> str:
    return named(np.array(sample.groups)[chosen])


def _empty_steps(model: Any, record: Record) -> str | None:
    if not (stress := model.design.stress) or stress.kind != "steps":
        return None
    steps = stress.path[0]
    empty = np.flatnonzero(np.bincount(steps_at_failure(model, record), minlength=len(steps)) == 0)
    places = named(f"step {i + 1} ({stress.variable}={written(steps[i])})" for i in empty)
    return places and f"no unit failed in {places}, so nothing shows how life changes with {stress.variable}"


def _absent_causes(model: Any, sample: Sample, record: Record) -> str | None:
    for j, cause in enumerate(model.family.traits.causes if record.cause is not None else ()):
        own = record.count * (has_cause(record.cause, j) & ~record.is_running)
        seen = np.bincount(record.group, own, len(sample.groups)) > 0
        needed = max((len(x) for name, x in model.design.varying.items() if name.endswith(f"[{cause}]")), default=0)
        if seen.sum() < needed and (places := _levels(sample, ~seen)):
            return f"no unit failed by the cause {cause!r} at {places}, so its life there grows without end"
    return None


def _settled_fractions(model: Any, sample: Sample) -> str | None:
    if not (issubclass(model.family, Limited) and "fraction" in model.design.varying):
        return None
    failures, running = failures_of(sample), sample.right.count.sum(-1)
    for chosen, who, end in ((running == 0, "every", 1), (failures == 0, "no", 0)):
        if places := _levels(sample, chosen):
            return f"{who} unit failed at {places}, so the fraction there goes to {end}"
    return None


def blamed_level(model: Any, sample: Sample, record: Record) -> str | None:
    """Under formulas, what in the data is certain or likely to have let the likelihood rise without end."""
    if (
        found := _empty_steps(model, record)
        or _absent_causes(model, sample, record)
        or _settled_fractions(model, sample)
    ):
        return found
    failures, running = failures_of(sample), sample.right.count.sum(-1)
    widest = max(map(len, model.design.varying.values()))
    if np.count_nonzero(failures) < min(widest, len(failures)) and (places := _levels(sample, failures > 0)):
        return f"units failed only at {places}, so the likelihood grows as life elsewhere does, without end"
    if len(failures) > widest + 1:
        return None
    unseen = (sample.exact.count.sum(-1) + running == 0) & ((sample.between.count * sample.between.lower).sum(-1) == 0)
    if places := _levels(sample, unseen):
        return f"every unit at {places} had failed by its first inspection, so life there shrinks to 0"
    spread_varies = any(not name.startswith(("scale", "mu", "fraction")) for name in model.design.varying)
    if spread_varies and (places := _levels(sample, failures < 2)):
        return f"fewer than two units failed at {places}, which is too few to measure the spread there"
    return None
