"""Numbers and tables as plain text, and values as strict JSON."""

import math
from collections.abc import Sequence
from typing import Any

FORMAT = 1
MISSING = "-"


def printable(text: str) -> str:
    """A user's text with its control characters spelt out, so that it cannot drive the terminal."""
    return "".join(char if char.isprintable() else char.encode("unicode_escape").decode() for char in text)


def spreadsheet_text(value: Any) -> Any:
    """A cell for a CSV file. Text that a spreadsheet would run as a formula gets the apostrophe that keeps it text."""
    return f"'{value}" if isinstance(value, str) and value.lstrip(" ").startswith(tuple("=+-@\t\r")) else value


def format_number(value: float | None, digits: int = 5) -> str:
    if value is None or math.isnan(value):
        return MISSING
    return f"{value:.0f}" if 10 ** (digits - 1) <= abs(value) < 1e9 else f"{value:#.{digits}g}"


def format_with_error(value: float | None, error: float | None) -> str:
    """`value (error)`, to the second digit of the error."""
    if value is None or not error:
        return format_number(value, 4)
    place = math.floor(math.log10(error)) - 1
    if -8 <= place <= 0:
        return f"{value:.{-place}f} ({error:.{-place}f})"
    digits = max(math.floor(math.log10(abs(value) or error)) - place, 0)
    return f"{value:.{min(digits, 15)}e} ({error:.1e})"


def format_table(header: Sequence[str], rows: Sequence[Sequence[str]], left: int = 1) -> str:
    """Columns padded to line up: the first `left` to the left, the others to the right."""
    lines = [[printable(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, cells)) for cells in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join(
        "  ".join(cell.ljust(widths[i]) if i < left else cell.rjust(widths[i]) for i, cell in enumerate(line)).rstrip()
        for line in lines
    )


def plain(value: Any) -> Any:
    """Only the types of JSON, with None for every number that is not finite."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
