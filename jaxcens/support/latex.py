"""Tables as LaTeX with booktabs, split so that each part fits a page of the plain article class."""

import itertools
import math
import re
import textwrap
from collections.abc import Iterable, Iterator, Mapping, Sequence

from jaxcens.support.symbols import escaped, typeset
from jaxcens.support.tables import MISSING, Table, printable

# In points at the size of a footnote: the page's width, a character's, and the gap between columns.
_PAGE, _CHARACTER, _GAP = 345.0, 4.25, 6.0
# The widths of the sizes of type, beside that of a footnote.
_SIZES = {r"\footnotesize": 1.0, r"\scriptsize": 0.95}
# The lines of a table that fit a page, and the characters after which text and headings are wrapped.
_MOST_LINES, _WIDEST_TEXT, _WIDEST_HEADING = 48, 20, 14
# LaTeX can keep only so many tables waiting for a page.
_MOST_WAITING = 16


def _numbers(entry: str) -> str:
    """A hyphen becomes a minus sign, and a lone one a dash."""
    entry = re.sub(r"(?<=\d)e([-+]\d+)", lambda found: rf"{{\times}}10^{{{int(found[1])}}}", entry)
    entry = re.sub(r"[^ ()]+", lambda x: "--" if x[0] == MISSING else x[0] if x[0].isalpha() else f"${x[0]}$", entry)
    return entry.replace("%", r"\%")


def _lines(text: str, width: int) -> list[str]:
    """Break it at spaces, after commas, at hyphens between letters and before brackets, but never inside a number."""
    lines = [""]
    for piece in re.split(r"(?<=[ ,])|(?<=[^\W\d]-)(?=[^\W\d])|(?<=[^\W\d]{7})(?=[(\[])", printable(text)):
        is_one_long_word = len(piece) > 2 * width and not re.search(r"\d", piece)
        for part in textwrap.wrap(piece, width, drop_whitespace=False) if is_one_long_word else [piece]:
            if lines[-1] and len((lines[-1] + part).rstrip()) > width:
                lines.append("")
            lines[-1] += part
    return [line.strip() for line in lines]


def _stacked(lines: Iterable[str], side: str, place: str) -> str:
    inner = r" \\ ".join(each := list(lines))
    return inner if len(each) == 1 else rf"\begin{{tabular}}[{place}]{{@{{}}{side}@{{}}}}{inner}\end{{tabular}}"


def _width(cells: Iterable[str]) -> float:
    """Brackets, points and spaces are narrow; signs and powers of ten are wide."""

    def characters(cell: str) -> float:
        narrow, wide = sum(map(cell.count, "()., il")), len(re.findall(r"(?<![a-z])-|[A-Zmw]", cell))
        return len(cell) - 0.3 * narrow + 0.6 * wide + 2 * len(re.findall(r"\de[-+]", cell))

    return _GAP + _CHARACTER * max(map(characters, cells))


def _within(sizes: Sequence[float], room: float) -> list[range]:
    """The fewest runs that each fit the room, of about equal lengths."""

    def runs(room: float) -> list[range]:
        starts, used = [0], 0.0
        for i, size in enumerate(sizes):
            if used and used + size > room:
                starts, used = [*starts, i], 0.0
            used += size
        return [range(a, b) for a, b in zip(starts, [*starts[1:], len(sizes)], strict=True)]

    fewest = len(runs(room))
    return next(found for share in range(50, 101) if len(found := runs(room * share / 100)) == fewest)


class _Layout:
    """One way to set a table. If it `is_stacked`, a figure in brackets goes below the one that it belongs to."""

    def __init__(self, table: Table, caption: str, grouped: int, symbols: Mapping[str, str], is_stacked: bool) -> None:
        self.table, self.symbols, self.is_stacked = table, symbols, is_stacked
        self.texts, self.grouped = range(table.has_panels, table.left), grouped + table.has_panels
        self.headings = [_lines(self._shape(x), _WIDEST_HEADING) for x in table.header]
        self.widths = [
            _width([*heading, *(line for row in table.rows for line in self._lines_in(row, i))])
            for i, heading in enumerate(self.headings)
        ]
        beside, numbers = sum(self.widths[i] for i in self.texts), self.widths[table.left :]
        # A smaller type is better than a second table.
        is_one = table.is_whole or min(_SIZES.values()) * (beside + sum(numbers)) <= _PAGE
        runs = _within(numbers, math.inf if is_one else _PAGE - beside)
        around = max(map(len, self.headings)) + len(caption) // 70 + len(" ".join(table.notes)) // 80
        pages = self._pages(_MOST_LINES - around)
        self.parts = [([table.left + i for i in run], rows) for run in runs for rows in pages]

    def _shape(self, text: str) -> str:
        """Return text that is about as wide as its symbol, if it has one."""
        if text not in self.symbols:
            return text
        return re.sub(r"\\[A-Za-z]+", "x", re.sub(r"[${}_^]", "", self.symbols[text]))

    def _lines_in(self, row: Sequence[str], i: int) -> list[str]:
        if i < self.table.left:
            return _lines(self._shape(row[i]), _WIDEST_TEXT)
        return re.split(r" (?=\()", row[i], maxsplit=1) if self.is_stacked else [row[i]]

    def _pages(self, room: float) -> list[list[Sequence[str]]]:
        """Return the rows of each page. A group stays whole if a page can hold it."""
        groups: list[list[Sequence[str]]] = []
        heights: list[float] = []
        for before, row in zip([None, *self.table.rows], self.table.rows, strict=False):
            height = max(len(self._lines_in(row, i)) for i in range(self.table.has_panels, len(row)))
            goes_on = self.grouped and before and before[: self.grouped] == row[: self.grouped]
            if not (goes_on and heights[-1] + height <= room):
                groups.append([])
                heights.append(
                    0.5 * bool(self.grouped) + (self.table.has_panels and not (before and before[0] == row[0]))
                )
            groups[-1].append(row)
            heights[-1] += height
        return [[row for i in page for row in groups[i]] for page in _within(heights, room)]

    def _text(self, text: str, lines: list[str], side: str, place: str) -> str:
        return typeset(self.symbols[text]) if text in self.symbols else _stacked(map(escaped, lines), side, place)

    def _body(self, rows: Sequence[Sequence[str]], columns: list[int]) -> Iterator[str]:
        """What a row shares with the one above, from the left, is not repeated. A gap follows each group."""
        for before, row in zip([None, *rows], rows, strict=False):
            same = next((i for i in range(self.table.left) if before is None or before[i] != row[i]), 0)
            if before is not None and same < self.grouped:
                yield r"\addlinespace"
            if self.table.has_panels and not same:
                title = self._text(row[0], [row[0]], "l", "t")
                yield rf"\multicolumn{{{len(self.texts) + len(columns)}}}{{l}}{{\itshape {title}}} \\"
            texts = [self._text(row[i], self._lines_in(row, i), "l", "t") * (i >= same) for i in self.texts]
            numbers = (_stacked(map(_numbers, self._lines_in(row, i)), "r", "t") for i in columns)
            yield " & ".join([*texts, *numbers]) + r" \\"

    def written(self, caption: str) -> Iterator[str]:
        table, note = self.table, " ".join(self.table.notes)
        for number, (columns, rows) in enumerate(self.parts, 1):
            shown, part = [*self.texts, *columns], f" Part {number} of {len(self.parts)}." * (len(self.parts) > 1)
            titles = (self._text(table.header[i], self.headings[i], "lr"[i >= table.left], "b") for i in shown)
            width = sum(self.widths[i] for i in shown)
            size = next((name for name, share in _SIZES.items() if share * width <= _PAGE), r"\tiny")
            lines = [
                r"\begin{table}[htbp]",
                r"\centering",
                rf"\caption{{{caption}{part}}}",
                rf"\smallskip{size}\setlength{{\tabcolsep}}{{3pt}}",
                rf"\begin{{tabular}}{{{'l' * len(self.texts)}{'r' * len(columns)}}}",
                r"\toprule",
                " & ".join(titles) + r" \\",
                r"\midrule",
                *self._body(rows, columns),
                r"\bottomrule",
                r"\end{tabular}",
                *[rf"\par\smallskip\raggedright {escaped(note)}"] * bool(note),
                r"\end{table}",
            ]
            yield "\n".join(lines)


def _parts(caption: str, table: Table, grouped: int, symbols: Mapping[str, str]) -> Iterator[str]:
    """Take the layout with the fewest parts, and of those the one in the largest type."""
    layouts = (_Layout(table, caption, grouped, symbols, is_stacked) for is_stacked in (False, True))
    return min(layouts, key=lambda x: (len(x.parts), table.is_whole and max(sum(x.widths), _PAGE))).written(caption)


def as_latex(
    tables: Iterable[tuple[str, Table]],
    remark: str = "",
    grouped: int = 0,
    label: str = "",
    symbols: Mapping[str, str] | None = None,
    is_typeset: bool = False,
) -> str:
    """Captions with their tables. Rows that agree in the first `grouped` columns are set off as a group.

    `symbols` replace headings and the text of cells. The captions are text, unless each `is_typeset` already.
    """
    lines = [rf"% Needs \usepackage{{booktabs}}. {remark}".rstrip()]
    each = (_parts(text if is_typeset else escaped(text), table, grouped, symbols or {}) for text, table in tables)
    for count, part in enumerate(itertools.chain.from_iterable(each), 1):
        mark = rf"\label{{{label}{f'-{count}' * (count > 1)}}}" + "\n" if label else ""
        lines += [part.replace(r"\smallskip", mark + r"\smallskip", 1), *[r"\clearpage"] * (count % _MOST_WAITING == 0)]
    return "\n".join(lines) + "\n"
