"""Each family with one or two parameters, once compiled, beside the lognormal."""

import sys
from collections.abc import Iterator
from pathlib import Path

from measuring import Figure

import jaxcens as jc
from jaxcens.runtime import compiling

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from oracles import MEMBERS

_SECONDS = 0.6


def _rate(truth: jc.Family) -> float:
    def measured(replicates: int) -> float:
        return replicates / jc.study(truth=truth, schemes="type2(50,25)", replicates=replicates).seconds["running"]

    # Above 64,000 replicates, none is added to judge the tails.
    return measured(max(int(_SECONDS * measured(4096)), 64_000))


def figures() -> Iterator[Figure]:
    before, compiling._REPAYING_WORK["once"] = compiling._REPAYING_WORK["once"], (0, 0)
    lognormal = _rate(MEMBERS["lognormal"][0])
    yield Figure("`lognormal`: replicates a second", lognormal)
    for name, (truth, _) in MEMBERS.items():
        if len(truth.parameters) < 3 and name != "lognormal":
            yield Figure(f"`{name}`: share of the lognormal's rate", _rate(truth) / lognormal, (">=", 0.1))
    compiling._REPAYING_WORK["once"] = before
