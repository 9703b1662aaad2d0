"""Random samples in random layouts, encodings and spellings come back the same, or are refused."""

import datetime
import io
import warnings

import numpy as np
import openpyxl
from hypothesis import HealthCheck, given, seed, settings
from hypothesis import strategies as st
from oracles import units_of

import jaxcens as jc

TODAY = datetime.date(2025, 6, 30)
STATUSES = [
    ("status", ["1"], ["0"]),
    ("Event", ["yes", "Yes"], ["no"]),
    ("Censored", ["FALSE"], ["TRUE"]),
    ("State F or S", ["F"], ["S"]),
    ("state", ["Failed", "failure", "FAIL"], ["Running", "suspended", "Right-censored", "still running"]),
    ("Failure mode", ["Wear", "Leak", "seal"], ["Suspended", "no failure"]),
    ("Remarks", ["", "seized", "failed while running"], ["still running", "Did not fail."]),
    ("failure date", ["2024-03-01", "5 Mar 2024"], [""]),
]


def rows_of(kinds):
    """(kind, time in quarters, width in quarters, count, group)."""
    whole = st.integers(1, 40_000)
    row = st.tuples(st.sampled_from(kinds), whole, whole, st.integers(1, 4), st.sampled_from(["Süd", "Nord"]))
    return st.lists(row, min_size=2, max_size=7)


def limits(kind, time, width):
    return {"exact": (time, time), "right": (time, np.inf), "left": (0, time), "interval": (time, time + width)}[kind]


@st.composite
def tables(draw):
    """Columns of text and numbers, the units that they stand for, and the options that they need."""

    def pick(*options):
        return draw(st.sampled_from(options))

    layout = pick("status", "marks", "kinds", "limits", "limits and status", "durations", "dates", "lists")
    kinds = ["exact", "right", *["left"] * (layout in ("marks", "kinds")), *["left", "interval"] * ("limits" in layout)]
    unit, options = 1 if layout == "dates" else 0.25, {}
    rows = [(kind, t * unit, w * unit, n, g) for kind, t, w, n, g in draw(rows_of(kinds))]
    kind, time = [row[0] for row in rows], [row[1] for row in rows]
    ends = [limits(*row[:3]) for row in rows]
    name = pick("time", "Time (h)", "HOURS", "Kilocycles", "life_days", "Million revolutions")
    if layout in ("status", "durations"):
        header, failed, running = pick(*STATUSES)
        clock = [f"{int(t)}:{int(t % 1 * 60):02}:00" for t in time]
        columns = {name: time if layout == "status" else clock}
        columns[header] = [pick(*(failed if k == "exact" else running)) for k in kind]
        if header == "failure date" and "exact" not in kind:  # an empty column says nothing
            columns["status"] = ["S"] * len(rows)
    elif layout == "marks":
        columns = {
            name: [
                (pick(">", "+") if k == "right" else "<" * (k == "left"), t) for k, t in zip(kind, time, strict=True)
            ]
        }
    elif layout == "kinds":
        columns = {name: time, pick("Event", "Censoring"): [pick(k, k.title()) for k in kind]}
    elif layout == "lists":
        sides = {"Failures": "exact", "Suspensions": "right"}
        columns = {
            side: [t if k == own else "" for k, t in zip(kind, time, strict=True)] for side, own in sides.items()
        }
    elif layout == "dates":
        form, options = pick("%Y-%m-%d", "%d %b %Y", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y"), {"as_of": TODAY}
        last = [TODAY - datetime.timedelta(0 if k == "right" else draw(st.integers(0, 99))) for k in kind]
        columns = {
            "Install date": [(day - datetime.timedelta(t)).strftime(form) for day, t in zip(last, time, strict=True)],
            "Failure date": [day.strftime(form) * (k == "exact") for day, k in zip(last, kind, strict=True)],
        }
    else:
        names, gap = pick(("lower", "upper"), ("Left", "Right"), ("Start", "End")), pick("", "*", "NA", -1.0)
        tied = layout != "limits" and draw(st.booleans())
        columns = {
            names[0]: [a or (b if tied else gap) for a, b in ends],
            names[1]: [b if b < np.inf else a if tied else gap for a, b in ends],
        }
        columns |= {"Event": [k.title() for k in kind]} if layout != "limits" else {}
    counted, grouped = layout != "lists" and draw(st.booleans()), draw(st.booleans())
    columns |= {pick("count", "Qty", "Frequency"): [float(row[3]) for row in rows]} if counted else {}
    columns |= {"Group": [row[4] for row in rows]} if grouped else {}
    columns |= {"Serial": [f"SN{i}" for i in range(len(rows))]} if draw(st.booleans()) else {}
    expected = jc.Sample.from_intervals(
        *zip(*ends, strict=True),
        [row[3] if counted else 1 for row in rows],
        [row[4] for row in rows] if grouped else None,
    )
    return [[key, *columns[key]] for key in draw(st.permutations(list(columns)))], expected, options


@st.composite
def files(draw):
    def pick(*options):
        return draw(st.sampled_from(options))

    columns, expected, options = draw(tables())
    decimal, grouping, delimiter = pick(".", ","), pick(False, True), pick(",", ";", "\t", "|", "\t\t", "xlsx")

    def spelt(cell):
        if isinstance(cell, tuple):
            return spelt(cell[1]) + "+" if cell[0] == "+" else cell[0] + spelt(cell[1])
        if isinstance(cell, str):
            return cell
        return f"{cell:,.2f}".translate({44: {".": ",", ",": "."}[decimal] * grouping, 46: decimal})

    title, rows = pick([], ["Pump trial", ""], ["# exported"]), list(zip(*columns, strict=True))
    if delimiter == "xlsx":
        book = openpyxl.Workbook()
        for row in [*([line] for line in title), *rows]:
            book.active.append([spelt(cell) if isinstance(cell, tuple) else cell for cell in row])
        book.save(file := io.BytesIO())
        return file.getvalue(), expected, options
    quote = pick(False, True)
    cells = [[f'"{x}"' if quote or delimiter in x else x for x in map(spelt, row)] for row in rows]
    content = pick("\n", "\r\n", "\r").join([*title, *map(delimiter.join, cells), *pick([], ["", ""])])
    return content.encode(pick("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252")), expected, options


def test_a_sample_comes_back_the_same_or_is_refused():
    was_read = []

    @seed(20)
    @settings(max_examples=600, deadline=None, database=None, suppress_health_check=list(HealthCheck))
    @given(files())
    def check(file):
        content, expected, options = file
        was_read.append(False)
        try:
            with warnings.catch_warnings(action="ignore"):
                found = jc.read(io.BytesIO(content), **options)
        except jc.InputError:
            return
        was_read[-1] = True
        assert found.groups == expected.groups
        np.testing.assert_allclose(units_of(found), units_of(expected), rtol=1e-12)

    check()
    assert np.mean(was_read) > 0.85
