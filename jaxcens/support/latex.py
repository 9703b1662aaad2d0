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
_MOST_LINES, _WIDEST_TEXT, _WIDEST_HEADING = 44, 20, 14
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


def _stacked(lines: list[str], side: str, place: str) -> str:
    inner = r" \\ ".join(map(escaped, lines))
    return inner if len(lines) == 1 else rf"\begin{{tabular}}[{place}]{{@{{}}{side}@{{}}}}{inner}\end{{tabular}}"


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


def _body(
    table: Table, rows: Sequence[Sequence[str]], columns: range, grouped: int, symbols: Mapping[str, str]
) -> Iterator[str]:
    """What a row shares with the one above, from the left, is not repeated. A gap follows each group."""
    for before, row in zip([None, *rows], rows, strict=False):
        same = next((i for i in range(table.left) if before is None or before[i] != row[i]), 0)
        if before is not None and same < grouped:
            yield r"\addlinespace"
        cells = (
            typeset(symbols[x]) if x in symbols else _stacked(_lines(x, _WIDEST_TEXT), "l", "t")
            for x in row[: table.left]
        )
        texts = [x * (i >= same) for i, x in enumerate(cells)]
        yield " & ".join([*texts, *(_numbers(row[i]) for i in columns)]) + r" \\"


def _groups(table: Table, grouped: int, room: float) -> list[list[Sequence[str]]]:
    """The rows of each page. A group stays whole if a page can hold it."""
    groups: list[list[Sequence[str]]] = []
    heights: list[float] = []
    for row in table.rows:
        height = max((len(_lines(x, _WIDEST_TEXT)) for x in row[: table.left]), default=1)
        if not (grouped and groups and groups[-1][0][:grouped] == row[:grouped] and heights[-1] + height <= room):
            groups.append([])
            heights.append(0.5 * bool(grouped))
        groups[-1].append(row)
        heights[-1] += height
    return [[row for i in page for row in groups[i]] for page in _within(heights, room)]


def _parts(caption: str, table: Table, grouped: int, symbols: Mapping[str, str]) -> Iterator[str]:
    shapes = (
        re.sub(r"\\[A-Za-z]+", "x", re.sub(r"[${}_^]", "", symbols[x])) if x in symbols else x for x in table.header
    )
    left, headings = table.left, [_lines(heading, _WIDEST_HEADING) for heading in shapes]
    titles = [
        typeset(symbols[name]) if name in symbols else _stacked(lines, "lr"[i >= left], "b")
        for i, (name, lines) in enumerate(zip(table.header, headings, strict=True))
    ]
    widths = [
        _width([*heading, *(line for row in table.rows for line in _lines(row[i], _WIDEST_TEXT if i < left else 99))])
        for i, heading in enumerate(headings)
    ]
    # A smaller type is better than a second table.
    room = math.inf if table.is_whole or sum(widths) <= _PAGE / _SIZES[r"\scriptsize"] else _PAGE - sum(widths[:left])
    across = [range(left + run.start, left + run.stop) for run in _within(widths[left:], room)]
    note = " ".join(table.notes)
    pages = _groups(table, grouped, _MOST_LINES - max(map(len, headings)) - len(caption) // 70 - len(note) // 80)
    parts = [(columns, rows) for columns in across for rows in pages]
    for number, (columns, rows) in enumerate(parts, 1):
        shown = [*range(left), *columns]
        tabular = [
            rf"\begin{{tabular}}{{{'l' * left}{'r' * len(columns)}}}",
            r"\toprule",
            " & ".join(titles[i] for i in shown) + r" \\",
            r"\midrule",
            *_body(table, rows, columns, grouped, symbols),
            r"\bottomrule",
            r"\end{tabular}",
        ]
        part = f" Part {number} of {len(parts)}." * (len(parts) > 1)
        size = next(
            (name for name, share in _SIZES.items() if share * sum(widths[i] for i in shown) <= _PAGE), r"\tiny"
        )
        tabular += [rf"\par\smallskip\raggedright {escaped(note)}"] * bool(note)
        heading = [r"\begin{table}[htbp]", r"\centering", rf"\caption{{{caption}{part}}}"]
        yield "\n".join([*heading, rf"\smallskip{size}\setlength{{\tabcolsep}}{{3pt}}", *tabular, r"\end{table}"])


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
