"""The unit of time that a label names."""

import re

_SPELT = {"h": "hours", "hr": "hours", "hrs": "hours", "min": "minutes", "s": "seconds", "d": "days", "yrs": "years"}
_UNITS = re.compile(
    r"\b((?:(?:thousand|million)s? (?:of )?|kilo|mega|k)?"
    r"(?:seconds|minutes|hours|days|weeks|months|years|periods|cycles|miles|km|kilomet(?:re|er)s|revolutions|landings|operations))\b"
)
# With one of these, a word such as "hours" would leave out a factor.
_SCALED = re.compile(r"\d|\b(?:log|ln|thousands?|millions?|hundreds?|k|per)\b")


def unit_in(label: str | None) -> str:
    """As a plural that can follow a number, such as "hours". It is empty unless the label leaves no doubt."""
    text = (label or "").lower().replace("_", " ")
    if (short := re.fullmatch(r"(?:.*[(\[])?(\w+)[)\]]?", text)) and short[1] in _SPELT:
        return "" if _SCALED.search(text) else _SPELT[short[1]]
    found = _UNITS.findall(text)
    return found[0] if len(found) == 1 and not _SCALED.search(_UNITS.sub("", text)) else ""
