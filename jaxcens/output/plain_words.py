"""Rewording for a report, whose reader has no command line."""

import re
from typing import Any

from jaxcens.support.tables import Heading

_FLAG = re.compile(r"(?<![\w-])--([a-z][a-z-]*)")
_WITH_SETTINGS = re.compile(r"\b(calibrated|bootstrap|modified-profile|nuts|gibbs|importance|quadrature)\([^()]*\)")
_LIMITS = {
    "calibrated": "calibrated by simulation",
    "profile": "profile likelihood",
    "modified-profile": "profile likelihood, corrected for a small sample",
    "log-wald": "large-sample",
    "wald": "large-sample",
    "equal-tailed": "from the posterior, with equal tails",
    "widened": "from the posteriors, widened to keep their confidence",
    "hpd": "the shortest, from the posterior",
}


def in_plain_words(block: Any) -> Any:
    """Leave out a method's settings, and each later sentence that says which flag to give. Tables stay as they are."""
    if isinstance(block, Heading):
        return Heading(_WITH_SETTINGS.sub(r"\1", block.text))
    if not isinstance(block, str):
        return block
    first, *others = re.split(r"(?<=\.) (?=[A-Z-])", block)
    text = " ".join([_FLAG.sub(r"the option \1", first), *(x for x in others if not _FLAG.search(x))])
    return re.sub(
        r"^Limits: ([a-z-]+)", lambda x: f"Limits: {_LIMITS.get(x[1], x[1])}", _WITH_SETTINGS.sub(r"\1", text)
    )
