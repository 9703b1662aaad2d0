"""Studies of the power law, in repairs a second, beside the benchmark cell's failures a second."""

from collections.abc import Iterator

from measuring import CELL, Figure, medians, study

import jaxcens as jc

_TRUTH = {"distribution": "weibull", "shape": 1.5, "scale": 2.0}


def figures() -> Iterator[Figure]:
    failures = float(
        jc.simulate(0, jc.Weibull(1.0, 1.0), jc.UnifiedHybrid(*list(CELL.values())[1:]), 4000).failures.mean()
    )
    rates = medians(
        cell=lambda: failures * study(8_000_000).rate,
        counted=lambda: 12 * study(4_000_000, truth=_TRUTH, schemes="repairs(systems=1,r=12)").rate,
        timed=lambda: 10 * (5 / 2) ** 1.5 * study(300_000, truth=_TRUTH, schemes="repairs(systems=10,t=5)").rate,
    )
    for name, what in (("counted", "One system to its 12th repair"), ("timed", "Ten systems to a fixed age")):
        yield Figure(f"{what}: share of the cell's failures a second", rates[name] / rates["cell"], (">=", 0.5))
