"""A workbook's sheet as rows of cells.

Calamine reads the values, but gives an error cell as an empty one. So each format is read again for those.
"""

import io
import posixpath
import re
import zipfile
from collections.abc import Iterator
from typing import Any
from xml.etree import ElementTree

from jaxcens.reading.cells import NO_VALUE, as_cell, is_error
from jaxcens.reading.grid import Grid, Merge, Row, check_size
from jaxcens.support.errors import InputError, unknown

MAX_UNPACKED_BYTES = 10**9
WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")

# The row and the column, both from 0, and the text that the spreadsheet shows there.
Fault = tuple[int, int, str]


def _tag(element: Any) -> str:
    return element.tag.rpartition("}")[2]


def _attributes(element: Any) -> dict[str, str]:
    return {key.rpartition("}")[2]: value for key, value in element.attrib.items()}


def _xlsx_sheet(parts: zipfile.ZipFile, name: str) -> bytes:
    """The number in a part's name need not be its sheet's position, so follow the workbook's own link."""
    sheets = [
        _attributes(x) for x in ElementTree.fromstring(parts.read("xl/workbook.xml")).iter() if _tag(x) == "sheet"
    ]
    link = next(sheet["id"] for sheet in sheets if sheet["name"] == name)
    links = ElementTree.fromstring(parts.read("xl/_rels/workbook.xml.rels"))
    target = next(x.attrib["Target"] for x in links if x.get("Id") == link)
    path = posixpath.normpath(posixpath.join("/xl", target)).lstrip("/").lower()
    return parts.read(next(part for part in parts.namelist() if part.lower() == path))


def _xlsx_faults(xml: bytes) -> Iterator[Fault]:
    if not re.search(rb"t=[\"']e[\"']|[<:]f[ />]", xml):
        return
    row = -1
    for _, element in ElementTree.iterparse(io.BytesIO(xml)):
        if _tag(element) != "row":
            continue
        row, column = int(element.get("r", row + 2)) - 1, -1
        for cell in element:
            letters = reversed(cell.get("r", "").rstrip("0123456789"))
            column = (sum((ord(letter) - 64) * 26**i for i, letter in enumerate(letters)) or column + 2) - 1
            inside = {_tag(child): child.text for child in cell}
            if cell.get("t") == "e":
                yield row, column, inside.get("v") or "#ERROR!"
            elif (
                "f" in inside
                and not inside.get("v")
                and not (cell.get("t") in ("str", "inlineStr") and len(inside) > 1)
            ):
                yield row, column, NO_VALUE
        element.clear()


def _xls_faults(raw: bytes, name: str) -> Iterator[Fault]:
    import xlrd

    sheet = xlrd.open_workbook(file_contents=raw, logfile=io.StringIO(), on_demand=True).sheet_by_name(name)
    for row in range(sheet.nrows):
        for column, kind in enumerate(sheet.row_types(row)):
            if kind == xlrd.XL_CELL_ERROR:
                yield row, column, xlrd.error_text_from_code.get(sheet.cell_value(row, column), "#ERROR!")


def _ods_faults_and_merges(xml: bytes, name: str) -> tuple[list[Fault], list[Merge]]:
    tables = (x for x in ElementTree.fromstring(xml).iter() if _tag(x) == "table")
    table, row = next(x for x in tables if _attributes(x).get("name") == name), 0
    faults, merges = [], []
    for line in (x for x in table.iter() if _tag(x) == "table-row"):
        column = 0
        for cell in line:
            has, shown = _attributes(cell), "".join(text for x in cell if _tag(x) == "p" for text in x.itertext())
            width = int(has.get("number-columns-repeated", 1))
            if "error" in cell.attrib.values() or ("formula" in has and is_error(shown)):
                faults += [(row, column + i, shown if is_error(shown) else "#ERROR!") for i in range(min(width, 1000))]
            elif "formula" in has and "value-type" not in has and not len(cell):
                faults.append((row, column, NO_VALUE))
            down, across = (int(has.get(f"number-{what}-spanned", 1)) for what in ("rows", "columns"))
            if down * across > 1:
                merges.append(((row, column), (row + down - 1, column + across - 1)))
            column += width
        row += int(_attributes(line).get("number-rows-repeated", 1))
    return faults, merges


def _mark(rows: list[Row], faults: list[Fault]) -> None:
    for row, column, text in faults:
        check_size(row, column)
        rows += [(line + 1, []) for line in range(len(rows), row + 1)]
        cells = rows[row][1]
        cells += [""] * (column + 1 - len(cells))
        cells[column] = text


def _page(book: Any, name: str, with_merges: bool = False) -> Any:
    try:
        return book.get_sheet_by_name(name, load_merged_cells=with_merges)
    except TypeError:  # an older Calamine has no such choice, and loads them where it can
        return book.get_sheet_by_name(name)


def _sheet_name(book: Any, sheet: str | int | None) -> str:
    names = book.sheet_names
    if sheet is None:
        filled = [name for name in names if _page(book, name).height] or names
        if len(filled) > 1:
            raise InputError(f"it has data on the sheets {', '.join(map(repr, filled))}. Choose one with --sheet.")
        return filled[0]
    name = str(sheet) if str(sheet) in names else {str(i + 1): name for i, name in enumerate(names)}.get(str(sheet))
    if name is None:
        raise unknown("sheet", sheet, names)
    return name


def grid_of_workbook(raw: bytes, sheet: str | int | None) -> Grid:
    import python_calamine

    warnings: tuple[str, ...] = ()
    try:
        parts = zipfile.ZipFile(io.BytesIO(raw)) if raw.startswith(b"PK") else None
        if parts and sum(part.file_size for part in parts.infolist()) > MAX_UNPACKED_BYTES:
            raise InputError(
                f"it unpacks to more than {MAX_UNPACKED_BYTES:,} bytes. Save the data sheet alone, as CSV."
            )
        book = python_calamine.CalamineWorkbook.from_filelike(io.BytesIO(raw))
        is_ods = parts is not None and "content.xml" in parts.namelist()
        page = _page(book, name := _sheet_name(book, sheet), with_merges=not is_ods)
        check_size(page.total_height, page.total_width)
        values = page.to_python(skip_empty_area=False) if page.height else []
        rows = [(i + 1, list(map(as_cell, cells))) for i, cells in enumerate(values)]
        faults, merges = [], [] if is_ods else page.merged_cell_ranges or []
        if parts is None:
            faults = list(_xls_faults(raw, name))
        elif is_ods:
            faults, merges = _ods_faults_and_merges(parts.read("content.xml"), name)
        elif "xl/workbook.xml" in parts.namelist():
            faults = list(_xlsx_faults(_xlsx_sheet(parts, name)))
        else:
            warnings = ("in this format, an error cell or a merged cell reads as an empty one. Save it as xlsx.",)
    except (InputError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # the readers have no one type for a damaged file, and Rust's panic is no Exception
        raise InputError(f"it is not a workbook that can be read ({error}). Save it again as xlsx or CSV.") from None
    _mark(rows, faults)
    return Grid(rows=rows, line_word="row", remark=f"sheet {name!r}", merges=tuple(merges), warnings=warnings)
