"""Numbers as text, values as strict JSON, and results as blocks that print as text, HTML or Markdown."""

import html
import math
import re
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

FORMAT = 1
MISSING = "-"
_WIDTH = 110
# Text that already has apostrophes before such a mark gets one more, so that reading can always take one off.
_LIKE_A_FORMULA = re.compile(r"'* *[-=+@\t\r]")


def printable(text: str) -> str:
    """A user's text with its control characters spelt out, so that it cannot drive the terminal."""
    return "".join(char if char.isprintable() else char.encode("unicode_escape").decode() for char in text)


def spreadsheet_text(value: Any) -> Any:
    """A cell for a CSV file. Text that a spreadsheet would run as a formula gets the apostrophe that keeps it text."""
    return f"'{value}" if isinstance(value, str) and _LIKE_A_FORMULA.match(value) else value


def unguarded(text: str) -> str:
    """The text that `spreadsheet_text` was given."""
    return text[1:] if text.startswith("'") and _LIKE_A_FORMULA.match(text) else text


def markdown_text(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|&$~#!])", r"\\\1", printable(text))


def format_number(value: float | None, digits: int = 5) -> str:
    if value is None or math.isnan(value):
        return MISSING
    return f"{value:.0f}" if 10 ** (digits - 1) <= abs(value) < 1e9 else f"{value:#.{digits}g}".removesuffix(".")


def readable(value: float, digits: int = 4) -> str:
    """Write a number for a sentence: to so many digits, with commas, and with no exponent unless it is extreme."""
    rounded = float(f"{value:.{digits}g}")
    return f"{rounded:,.15g}" if 1e-4 <= abs(rounded) < 1e15 else f"{rounded:g}"


def p_text(p: float) -> str:
    return "p < 0.0001" if p < 1e-4 else f"p = {p:.2g}"


def rounded_to(value: float | None, error: float | None, digits: int = 1) -> str:
    """`value` as far as the first `digits` digits of its error."""
    if value is None or not error:
        return format_number(value, 4)
    place = math.floor(math.log10(error)) + 1 - digits
    if -8 <= place <= 4:
        return f"{round(value, -place) + 0.0:.{max(-place, 0)}f}"
    return f"{value:.{min(max(math.floor(math.log10(abs(value) or error)) - place, 0), 15)}e}"


def format_with_error(value: float | None, error: float | None) -> str:
    return rounded_to(value, error, 2) + (f" ({rounded_to(error, error, 2)})" if value is not None and error else "")


def plain(value: Any) -> Any:
    """Only the types of JSON, with None for every number that is not finite."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


class Heading(NamedTuple):
    text: str


class Facts(NamedTuple):
    items: dict[str, str]


class Table(NamedTuple):
    """The first `left` columns are text, and the others numbers. Tables that give `widths` line up with each other.

    In LaTeX and Markdown the `notes` stand below it. One that `is_whole` is never split between its columns.
    If it `has_panels`, LaTeX sets its first column as a line above each run of rows.
    """

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    left: int = 1
    widths: Sequence[int] = ()
    notes: Sequence[str] = ()
    is_whole: bool = False
    has_panels: bool = False

    def natural_widths(self) -> list[int]:
        return [max(len(printable(cell)) for cell in cells) for cells in zip(self.header, *self.rows, strict=True)]

    def text(self) -> str:
        widths = self.widths or self.natural_widths()
        lines = [self.header, ["-" * width for width in widths], *self.rows]
        padded = (
            [
                printable(x).ljust(widths[i]) if i < self.left else printable(x).rjust(widths[i])
                for i, x in enumerate(line)
            ]
            for line in lines
        )
        return "\n".join("  ".join(line).rstrip() for line in padded)

    def html(self) -> str:
        def line(tag: str, cells: Sequence[str]) -> str:
            sides = ("left" if i < self.left else "right" for i in range(len(cells)))
            inner = (
                f'<{tag} style="text-align:{side}">{html.escape(printable(x))}</{tag}>'
                for side, x in zip(sides, cells, strict=True)
            )
            return f"<tr>{''.join(inner)}</tr>"

        head = f"<thead>{line('th', self.header)}</thead>" if any(self.header) else ""
        return f"<table>{head}<tbody>{''.join(line('td', row) for row in self.rows)}</tbody></table>"

    def markdown(self) -> str:
        head, *rows = (" | ".join(map(markdown_text, line)) for line in (self.header, *self.rows))
        rule = " | ".join("---" if i < self.left else "---:" for i in range(len(self.header)))
        return "\n\n".join(["\n".join(f"| {line} |" for line in (head, rule, *rows)), *map(markdown_text, self.notes)])


def as_text(blocks: Iterable[Any]) -> str:
    """A block is a Heading, Facts, a Table, or a paragraph as a string."""
    text, before = "", None
    for block in blocks:
        tight = isinstance(block, Facts) or (isinstance(block, str) and isinstance(before, str | Heading))
        text += "" if before is None else "\n" if tight else "\n\n"
        if isinstance(block, Facts):
            width = max(map(len, block.items)) + 2
            text += "\n".join(f"  {label:<{width}}{printable(value)}" for label, value in block.items.items())
        elif isinstance(block, Table):
            text += block.text()
        else:
            text += (
                printable(block.text)
                if isinstance(block, Heading)
                else textwrap.fill(printable(block), _WIDTH, break_on_hyphens=False)
            )
        before = block
    return text


def as_html(blocks: Iterable[Any]) -> str:
    parts = []
    for block in blocks:
        if isinstance(block, Facts):
            block = Table(["", ""], list(block.items.items()), left=2)
        tag, text = ("h3", block.text) if isinstance(block, Heading) else ("p", block)
        parts.append(block.html() if isinstance(block, Table) else f"<{tag}>{html.escape(printable(text))}</{tag}>")
    return "\n".join(parts)


class Displayed:
    """A result that prints as text, and shows as HTML in a notebook."""

    def display_blocks(self) -> list[Any]:
        """Return the paragraphs and tables that it prints as, in order."""
        raise NotImplementedError

    def result_blocks(self) -> list[Any]:
        """The blocks without the warnings, for where those have a place of their own."""
        return self.display_blocks()

    def __repr__(self) -> str:
        return as_text(self.display_blocks())

    def _repr_html_(self) -> str:
        return as_html(self.display_blocks())
