"""What a fit says of its causes or parts, beside the whole."""

from typing import Any

import numpy as np

from jaxcens.data.causes import known_counts
from jaxcens.data.curves import aalen_johansen
from jaxcens.data.observations import Time
from jaxcens.data.record import Record
from jaxcens.data.sample import Sample
from jaxcens.families.copulas import Dependent
from jaxcens.families.with_causes import WithCauses
from jaxcens.fitting.estimates import Estimates
from jaxcens.quantities.names import NamedEstimand
from jaxcens.runtime.compiling import Kernel


def masked_share(sample: Sample) -> float:
    """Of the failures whose cause is not one alone. Resamples are masked as often, to the nearest per cent."""
    if sample.exact.cause is None:
        return 0.0
    mask, count = (
        np.concatenate([np.ravel(getattr(rows, key)) for rows in (sample.exact, sample.between)])
        for key in ("cause", "count")
    )
    return min(round(1 - known_counts(mask, count, len(sample.causes)).sum() / max(count.sum(), 1), 2), 0.99) + 0.0


def failures_by_cause(record: Record, causes: tuple[str, ...]) -> dict[str, int]:
    """Those whose cause is known."""
    counts = np.zeros(len(causes)) if record.cause is None else known_counts(record.cause, record.count, len(causes))
    return dict(zip(causes, map(int, counts), strict=True))


def _incidences(_: None, dist: Any, times: Any) -> Any:
    if isinstance(dist, WithCauses):
        return dist.log_incidences(Time.of(times))
    return [dist.log_incidence(j, Time.of(times)) for j in range(len(dist.traits.causes))]


def incidences(dist: Any, record: Record, times: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """With the axes (cause, time): fitted, and where it exists by Aalen-Johansen, whose last row is for masked ones."""
    causes = range(len(dist.traits.causes))
    fitted = np.exp(Kernel(_incidences)(dist, np.resize(times, max(8, 1 << (len(times) - 1).bit_length()))))
    if record.cause is None or record.is_between.any() or record.right_truncation is not None:
        return fitted[:, : len(times)], None
    chosen = [record.cause == 2**j for j in causes]
    return fitted[:, : len(times)], np.array([aalen_johansen(record, x, times) for x in (*chosen, ~np.any(chosen, 0))])


def of_causes(fit: Estimates, requests: list[NamedEstimand]) -> dict[str, Any]:
    """The chances are at the quartiles of the failures, at the last, and at each time that was asked about."""
    sample, causes = fit.sample, fit.solution.family.traits.causes
    if not causes:
        return {"pooled_causes": sample.causes} if sample.causes else {}
    counts = failures_by_cause(record := fit.solution.record, causes)
    found: dict[str, Any] = {"causes": counts, "masked": int(sample.failures) - sum(counts.values()), "incidence": []}
    if issubclass(fit.solution.family, Dependent):
        found["copula"] = fit.solution.family.kind
    if sample.groups:
        return found
    failed = record.take(np.argsort(record.upper)).take(np.sort(record.upper) < np.inf)
    quartiles = failed.upper[np.searchsorted(np.cumsum(failed.count), np.arange(1, 5) / 4 * failed.count.sum())]
    times = np.union1d(quartiles, [one.quantity.argument for one in requests if one.quantity.kind == "incidence"])
    fitted, plain = incidences(fit.distribution, record, times)
    for i, time in enumerate(times):
        row = {"time": time, "fitted": dict(zip(causes, fitted[:, i], strict=True)), "aalen_johansen": None}
        if plain is not None:
            row |= {"aalen_johansen": dict(zip(causes, plain[:, i], strict=False)), "masked": plain[-1, i]}
        found["incidence"].append(row)
    return found
