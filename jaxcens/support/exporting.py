"""Saving a result whose tables go into a paper or a spreadsheet."""

import csv
import io
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxcens.support import textfile
from jaxcens.support.latex import as_latex
from jaxcens.support.symbols import escaped
from jaxcens.support.tables import Displayed, Facts, Heading, Table, as_text, markdown_text, spreadsheet_text

SUFFIXES = (".json", ".csv", ".tex", ".md", ".txt")


def _flattened(value: Any, name: str = "") -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _flattened(item, f"{name}.{key}" if name else key)
    else:
        yield name, spreadsheet_text(str(value) if isinstance(value, list) else value)


def _as_csv(records: list[dict[str, Any]]) -> str:
    rows, text = [dict(_flattened(record)) for record in records], io.StringIO()
    names = list(dict.fromkeys(name for row in rows for name in row))
    lines = [map(spreadsheet_text, names), *(map(row.get, names) for row in rows)]
    csv.writer(text, lineterminator="\n").writerows(lines)
    return text.getvalue()


def write_rows(path: str | os.PathLike[str], records: list[dict[str, Any]]) -> None:
    """Write a CSV file with a row for each dict."""
    with textfile.atomic_file(path) as file:
        file.write(_as_csv(records))


def _sentences(block: Any) -> list[str]:
    return [f"{name.capitalize()}: {x}." for name, x in block.items.items()] if isinstance(block, Facts) else [block]


def _as_markdown(blocks: list[Any]) -> str:
    def written(block: Any) -> str:
        if isinstance(block, Heading):
            return f"**{markdown_text(block.text)}**"
        return block.markdown() if isinstance(block, Table) else markdown_text(" ".join(_sentences(block)))

    return "\n\n".join(map(written, blocks)) + "\n"


def _as_latex(blocks: list[Any]) -> str:
    """Each table has the heading before it as its caption. The notes follow the tables, as a paragraph."""
    tables, notes, caption = [], [], ""
    for block in blocks:
        if isinstance(block, Heading):
            caption = f"{block.text}."
        elif isinstance(block, Table):
            tables.append((caption, block))
        else:
            notes += _sentences(block)
    return as_latex(tables) + "".join(f"\n{escaped(note)}" for note in notes) + "\n"


class Tabulated(Displayed):
    """A result that can be saved as its tables."""

    def to_dict(self) -> dict[str, Any]:
        raise NotImplementedError

    def _records(self) -> list[dict[str, Any]]:
        """Return a dict for each row of its CSV file."""
        raise NotImplementedError

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write every figure to `.json` or `.csv`, or the printed tables to `.tex`, `.md` or `.txt`."""
        textfile.check_destination(path, SUFFIXES)
        if (suffix := Path(path).suffix.lower()) == ".json":
            textfile.write_json(path, self.to_dict())
            return
        forms = {".tex": _as_latex, ".md": _as_markdown, ".txt": lambda blocks: as_text(blocks) + "\n"}
        text = _as_csv(self._records()) if suffix == ".csv" else forms[suffix](self.display_blocks())
        with textfile.atomic_file(path) as file:
            file.write(text)
