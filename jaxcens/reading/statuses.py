"""What a status code, a failure mode or a remark says became of a unit."""

import re
from collections.abc import Collection, Iterable
from enum import IntEnum
from typing import Any

from jaxcens.reading.cells import as_text, is_missing, is_number_like


class CensoringType(IntEnum):
    """FAILED leaves it to the row's times how well the failure was timed. UNSAID leaves everything to them."""

    UNSAID = 0
    FAILED = 1
    RUNNING = 2
    EXACT = 3
    LEFT = 4
    INTERVAL = 5


def _listed(text: str) -> set[str]:
    return {" ".join(word.split()) for word in text.split(",")}


_TRUE, _FALSE = _listed("1, true, t, yes, y"), _listed("0, false, no, n")
# A column of nothing but these is a status, whatever it is called.
_CLASSIC_FAILED = _listed("f, fail, failed, failure, event, dead, died, uncensored, exact")
_CLASSIC_RUNNING = _listed(
    "s, c, susp, suspended, suspension, censored, right, right censored, running, survived, alive"
)
# These mean "still running" wherever they stand, even among failure modes or at the head of a remark.
_PLAINLY_RUNNING = (
    "suspended|(right )?censored|survived|survivor|unfailed|run ?out|did( not|n't) fail|not failed|no failure"
    "|still (running|in service|operating|working|on test|alive|in use|intact|ok)"
)
_OPENS_RUNNING = re.compile(
    rf"((unit|test) (was |is )?)?({_PLAINLY_RUNNING})"
    r"($| ?[.,;:(!]| (at|after|on|when|by|in|until|without|due|for|as)\b)"
)
_MENTIONS_RUNNING = re.compile(
    rf"\b({_PLAINLY_RUNNING}|running|removed|withdrawn|alive|intact|in service|passed|ok|end of (the )?test"
    r"|test (ended|stopped|terminated)|without fail(ure|ing))\b"
)
_MENTIONS_FAILURE = re.compile(r"(?<!no )(?<!not )(?<!n't )(?<!without )\b(fail|broke|seiz|crack|fractur)")
_OPENS_FAILED = re.compile(r"(failed|failure)\b(?! (free|not|to fail))")
_WORDS = {
    **dict.fromkeys(_CLASSIC_FAILED | _listed("broken, broke, fractured, death, not censored"), CensoringType.FAILED),
    **dict.fromkeys(_listed("exact, exact failure, uncensored"), CensoringType.EXACT),
    **dict.fromkeys(
        _CLASSIC_RUNNING | _listed("rc, operating, working, in service, intact, on test"), CensoringType.RUNNING
    ),
    **dict.fromkeys(_listed("left, left censored, lc"), CensoringType.LEFT),
    **dict.fromkeys(_listed("interval, interval censored, ic"), CensoringType.INTERVAL),
}
# A unit may be removed because it failed. So these mean "running" only beside a word for failure.
_RUNNING_BY_CONTRAST = _listed("removed, withdrawn, ok, good, pass, passed, active, lost, lost to follow up, stopped")
_INITIALS = {"l": CensoringType.LEFT, "i": CensoringType.INTERVAL, "r": CensoringType.RUNNING, "e": CensoringType.EXACT}
# Among failure modes, each of these may be a mode, or may mark a unit that has none.
MAYBE_NO_MODE = _CLASSIC_RUNNING - {"c", "right"} | _listed(", 0, none, no, nil, nff, no fault, no fault found")
EMPTY = "empty"


def code(cell: Any) -> str:
    """A cell without the differences of spelling that mean nothing. A mark for a missing value is empty."""
    text = as_text(cell).strip()
    if is_number_like(cell):
        return re.sub(r"^(-?\d+)[.,]0+$", r"\1", text)
    if text.lower() != "none" and is_missing(text):
        return ""
    return " ".join(re.sub("[_-]", " ", text.lower().replace("\u2019", "'")).split())


def says_running(text: str) -> bool:
    return bool(_OPENS_RUNNING.match(text)) and not _MENTIONS_FAILURE.search(text)


def hints_running(text: str) -> bool:
    return text not in _WORDS.keys() - _CLASSIC_RUNNING and (
        bool(_MENTIONS_RUNNING.search(text)) and not _MENTIONS_FAILURE.search(text)
    )


def are_flags(codes: Collection[str]) -> bool:
    return set(codes) - {""} <= _TRUE | _FALSE


def could_be_statuses(cells: Iterable[Any]) -> bool:
    """Whether ignoring this column would be too great a risk."""
    codes = {code(cell) for cell in set(cells)} - {""}
    flags = are_flags(codes) and bool(codes & _FALSE or codes - {"1"})
    words = codes <= _CLASSIC_FAILED | _CLASSIC_RUNNING and bool(codes & _CLASSIC_RUNNING)
    return flags or words or codes == {"1", "2"}


def _of_word(text: str) -> CensoringType | None:
    if text in _WORDS:
        return _WORDS[text]
    return CensoringType.RUNNING if says_running(text) else CensoringType.FAILED if _OPENS_FAILED.match(text) else None


def by_convention(codes: Collection[str], role: str) -> dict[str, CensoringType | None]:
    """None for a code whose meaning is open. In a column whose role is "either", so is that of 1 and 0."""
    known = {text: _of_word(text) for text in codes}
    if "t" in codes and "f" in codes:
        known["f"] = None
    if len(set(codes) & set(_INITIALS)) > 1 and "r" in codes:
        known |= {text: _INITIALS[text] for text in codes if text in _INITIALS}
    if role != "either":
        true, false = (
            (CensoringType.RUNNING, CensoringType.FAILED)
            if role == "censored"
            else (CensoringType.FAILED, CensoringType.RUNNING)
        )
        known |= {text: true for text in codes if text in _TRUE}
        known |= {text: false for text in codes if text in _FALSE or (text == "f" and "t" in codes)}
    if set(known.values()) - {None, CensoringType.RUNNING}:
        known |= {text: CensoringType.RUNNING for text in codes if text in _RUNNING_BY_CONTRAST}
    return known


def by_failed_values(
    codes: Collection[str], failed: Collection[str], of_modes: bool
) -> dict[str, CensoringType | None]:
    """Every other code is a unit still running. So is an empty cell, unless it could be a status that is missing."""
    usual, others = by_convention(codes, "either"), set(codes) - set(failed) - {""}
    known: dict[str, CensoringType | None] = dict.fromkeys(others, CensoringType.RUNNING)
    known[""] = (
        CensoringType.FAILED
        if EMPTY in failed or "" in failed
        else CensoringType.RUNNING
        if of_modes or not others
        else None
    )
    return known | {
        text: usual[text] if usual[text] in (CensoringType.LEFT, CensoringType.INTERVAL) else CensoringType.FAILED
        for text in codes
        if text and text in failed
    }


def by_remarks(codes: Collection[str], hints_count: bool) -> dict[str, CensoringType | None]:
    """Free text, or failure modes: only what speaks of censoring has a meaning."""

    def censoring(text: str) -> CensoringType:
        if text in ("left censored", "interval censored"):
            return _WORDS[text]
        return (
            CensoringType.RUNNING
            if says_running(text) or (hints_count and hints_running(text))
            else CensoringType.UNSAID
        )

    return {text: censoring(text) for text in codes}
