import contextlib
import io
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
import xlwt
from oracles import units_of
from scipy import stats

import jaxcens as jc
from jaxcens.reading import grid, workbooks
from jaxcens.support import textfile

CLEAN = "time,status,count\n1.5,1,1\n20,1,2\n1300,0,1\n"
UNITS = [[1.5, 1.5, 0], [20, 20, 0], [20, 20, 0], [1300, np.inf, 0]]
COLUMNS = {"Hours": [1.5, 20, 20, 1300], "failed": [True, True, True, False]}


def assert_reads(source, **options):
    np.testing.assert_array_equal(units_of(jc.read(source, **options)), UNITS)


def with_status(name, failed, running):
    return f"time,{name}\n1.5,{failed}\n20,{failed}\n20,{failed}\n1300,{running}\n"


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        *(
            f"{title}\n\n{CLEAN}".encode(name)
            for title, name in [("Prüfstand", "cp1252"), ("Испытания насосов", "cp1251")]
        ),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", ",\n,,\n")),
        *(CLEAN.replace(",", mark) for mark in ("\t", " ; ", "   ", "|", ",,")),
        "sep=;\nTIME;State;Qty\n1,5;F;1\n20;F;2\n1.300;S;1\n",
        'time,status,count\n"1.5","1","1"\n20,1.0,2\n"1,300",0,1\n',
        "time;status\n1,5;1\n20;1\n20;1\n1\u00a0300,0;0\n",
        "# exported 2021\nLife test\nDuration,500\n\nID,Time (h),Event,Remark\n,(h),,\n"
        "a,1.5,yes,\n# note\nb,20,YES,ok\nc,2e1,Yes,\nd,1300,no,\n",
        "Time (h)   Status\n1.5 failed\n20 failed\n20 failed\n1300 suspended\n",
        "# time status\n1.5 1\n20 1\n20 1\n1300 0\n",
        "Time, h\n1,5\n20\n20\n1300+\n",
        "Cycles\n1.5\n20\n\n20\n> 1300\n",
        "1.5\n20\n20\n1300+\n",
        "1.5, 20, 20 and 1300+.",
        "1.5,20,20,>1300",
        "Failures,Suspensions\n1.5,1300\n20,\n20,\n",
        "Failure times,Suspension times\n1.5,\n20,\n20,1300\n",
        "time,failures,suspensions\n1.5,1,0\n20,2,\n1300,0,1\n",
        'count,lower,upper\n1,"1.5",1.5\n2,20,20\n1,1300,\n',
        *(
            with_status("status", *codes)
            for codes in ("10", "FS", "FC", "TF", ("true", "FALSE"), ("Failed", "censored"))
        ),
        *(with_status("censored", *codes) for codes in ("01", "FS", "FT", ("no", "yes"))),
    ],
)
def test_forms_of_one_file(write, content):
    assert_reads(write(content))


@pytest.mark.parametrize(
    ("content", "message", "options"),
    [
        (with_status("status", 2, 1), "line 2: .*--failed-value", {"failed_value": 2}),
        (with_status("c", 0, 1), "line 2: .*--failed-value", {"failed_value": "0"}),
        (with_status("Ausfall", 1, 0), "--status 'Ausfall'", {"status": "ausfall"}),
        (CLEAN.replace("count", "cuont"), "--count 'cuont'", {"count": "cuont"}),
        (CLEAN.replace("time", "Laufzeit"), "line 1: .*--time", {"time": "Laufzeit"}),
        ("hours,cycles\n1.5,7\n20,8\n20,9\n1300+,9\n", "--time", {"time": "hours"}),
        ("n,time\n1,1.5\n2,20\n3,20\n4,1300+\n", "--count none", {"count": "none"}),
        (CLEAN.partition("\n")[2], "line 1: .*--time 1 --status 2", {"time": 1, "status": 2, "count": 3}),
        ("1.5 20\n20 1300+\n", "--time all", {"time": "all"}),
        ("time;status\n1,500;1\n20;1\n20;1\n1300;0\n", "line 2 has '1,500'.*--decimal", {"decimal": "comma"}),
        ("1,5\n20\n20\n1300+\n", "--decimal comma", {"decimal": "comma"}),
    ],
)
def test_what_is_ambiguous_names_the_flag_that_settles_it(write, content, message, options):
    with pytest.raises(jc.InputError, match=message):
        jc.read(write(content))
    assert_reads(write(content), **options)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("time\n", "no rows"),
        ("time\nabc\n1\n", "line 2: time is 'abc'"),
        ("1\n#N/A\n2\n", "line 2: time is '#N/A'"),
        ("time\n1\n#DIV/0!\n2\n", "line 3: time is '#DIV/0!'"),
        ("time\n1_0\n", "line 2: time is '1_0'"),
        ("time\n12*\n", "line 2: time is '12\\*'"),
        ("time\ninf\n", "line 2: time is inf"),
        ("time,status\n1,1\n,1\n", "line 3: time is empty"),
        ("time,status\n1\n", "line 2: status is empty"),
        ("time,status\n1+,1\n", "line 2: the mark on the time contradicts"),
        ("time,count\n1,-1\n", "line 2: count is -1"),
        ("time;status\n1.5;1\n2,5;1\n", "one decimal mark"),
        ("tiem\n1\n", "Did you mean 'time'"),
        ("time,time\n1,1\n", "could each be the time"),
        ("time,upper\n1,1\n", "do not go together"),
        ("time,status\n1,1,5\n", "line 2: '5' is under no column"),
        ("lower,upper\n3,2\n", "line 2: lower 3 is above upper 2"),
        ("lower,upper,count\n,,2\n", "line 2: lower and upper are both empty"),
        ('time,note\n1,"open\n2,x\n', "quotes"),
        (b"PK\x03\x04 broken", "not a workbook"),
    ],
)
def test_bad_files_name_the_line(write, content, message):
    with pytest.raises(jc.InputError, match=f"data.csv: .*{message}"):
        jc.read(write(content))


def test_a_negative_time_is_refused_by_a_family_of_positive_lives(write):
    with pytest.raises(jc.InputError, match=r"data.csv: line 4: time -2 is negative"):
        jc.fit(jc.Weibull, write("time\n1\n\n-2\n"))
    with pytest.raises(jc.InputError, match=r"time -2 is negative.*normal"):
        jc.fit(jc.Weibull, jc.Sample.from_times([1, 3, -2], [1, 1, 0]))


def test_open_limits_and_groups(write):
    sample = jc.read(write("lower,upper,group\n,1,b\n0,2,b\n3,inf,a\n4,5,a\n"))
    assert sample.groups == ("a", "b")
    np.testing.assert_array_equal(units_of(sample), [[3, np.inf, 0], [4, 5, 0], [0, 1, 1], [0, 2, 1]])


@pytest.mark.parametrize("suffix", ["xlsx", "ods", "xls"])
def test_workbooks(tmp_path, suffix):
    file = tmp_path / f"book.{suffix}"
    if suffix == "xls":
        book = xlwt.Workbook()
        book.add_sheet("Notes").write(0, 0, "pumps")
        sheet = book.add_sheet("Data")
        for column, (name, values) in enumerate(COLUMNS.items()):
            for row, value in enumerate([name, *values]):
                sheet.write(row + 2, column + 1, value)
        book.save(file)
    else:
        with pd.ExcelWriter(file) as book:
            pd.DataFrame({"note": ["pumps"]}).to_excel(book, sheet_name="Notes")
            pd.DataFrame(COLUMNS).to_excel(book, sheet_name="Data", startrow=2, startcol=1, index=False)
    with pytest.raises(jc.InputError, match=r"'Notes', 'Data'.*--sheet"):
        jc.read(file)
    assert_reads(file, sheet="Data")


@pytest.mark.parametrize("cell", ["#DIV/0!", "=A2*2", pd.Timestamp("2020-01-01")])
def test_a_workbook_cell_without_a_number_is_never_taken_for_a_blank_row(tmp_path, cell):
    book = openpyxl.Workbook()
    for value in ("time", 1, cell, 3):
        book.active.append([value])
    book.save(tmp_path / "book.xlsx")
    with pytest.raises(jc.InputError, match="row 3: time is"):
        jc.read(tmp_path / "book.xlsx")


@pytest.mark.parametrize(
    "source",
    [
        COLUMNS,
        pd.DataFrame(COLUMNS),
        pl.DataFrame(COLUMNS, strict=False),
        pd.DataFrame(COLUMNS).to_records(index=False),
        [1.5, 20, "20", "1300+"],
        stats.CensoredData([1.5, 20, 20], right=[1300]),
        io.StringIO(CLEAN),
    ],
    ids=lambda source: type(source).__module__,
)
def test_python_objects(source):
    assert_reads(source)


@pytest.mark.parametrize(
    "source", [[1, None], np.array([1, np.nan]), pd.Series([1, pd.NA]), pl.DataFrame({"time": [1, None]})]
)
def test_a_missing_value_in_python_is_an_error_too(source):
    with pytest.raises(jc.InputError, match="row 2"):
        jc.read(source)


def test_the_command_reads_standard_input_and_says_what_it_read(command, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(b"ID;Hours;State\na;1,5;F\nb;4;S\n")))
    ran = command("fit", "-", "--dist", "exponential", "--json")
    assert ran.err.startswith(
        "read standard input: time = 'Hours', status = 'State'; ignored 'ID'; 1 failed, 1 censored\n"
    )
    assert ran.json["estimates"]["scale"]["value"] == pytest.approx(5.5)


def test_limits_are_refused_at_once(write, monkeypatch):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as book:
        book.writestr("xl/worksheets/sheet1.xml", " " * 5000)
    for module, name, content, message in [
        (workbooks, "MAX_UNPACKED_BYTES", packed.getvalue(), "unpacks to more"),
        (grid, "MAX_ROWS", CLEAN, "more than 3 rows"),
        (textfile, "MAX_BYTES", CLEAN, "larger than 3 bytes"),
    ]:
        monkeypatch.setattr(module, name, 3)
        with pytest.raises(jc.InputError, match=message):
            jc.read(write(content))


def test_a_misspelt_path_offers_its_neighbour(write):
    with pytest.raises(jc.InputError, match=r"Did you mean 'data\.csv'"):
        jc.read(write(CLEAN).with_name("dta.csv"))


def test_a_table_in_any_mix_of_forms_reads_back_the_same():
    rng = np.random.default_rng(0)

    def pick(*options):
        return options[rng.integers(len(options))]

    for _ in range(400):
        size = rng.integers(2, 9)
        times, failed, counts = (
            (rng.uniform(0.1, 9, size) * 10.0 ** rng.integers(0, 5)).round(2),
            rng.random(size) < 0.6,
            rng.integers(1, 5, size),
        )
        delimiter, decimal, quote = pick(",", ";", "\t", " "), pick(".", ","), pick("", '"')
        grouping = pick("", "," if decimal == "." else ".", "'")
        numbers = [f"{t:,.2f}".translate({44: grouping, 46: decimal}) for t in times]
        name, codes = pick(("Status", "01"), ("state", "SF"), ("EVENT", ("no", "yes")), ("censored", "10"))
        columns = [
            [pick("time", "Hours", "duration(h)"), *numbers],
            [name, *(codes[f] for f in failed * 1)],
            [pick("qty", "Count"), *counts],
        ]
        columns = [[*columns, ["serial", *(f"x{i}" for i in range(size))]][i] for i in rng.permutation(4)]
        lines = [
            delimiter.join(f'"{x}"' if quote or delimiter in str(x) else str(x) for x in row)
            for row in zip(*columns, strict=True)
        ]
        text = pick("\n", "\r\n", "\r").join(
            [*pick([], ["Pump trial", ""], ["# a comment"]), *lines, *pick([], ["", ""])]
        )
        found = jc.read(io.BytesIO(text.encode(pick("utf-8", "utf-8-sig", "utf-16"))))
        np.testing.assert_array_equal(units_of(found), units_of(jc.Sample.from_times(times, failed, counts)), text)


def test_any_edit_of_a_file_is_read_or_refused_cleanly():
    rng, read = np.random.default_rng(1), 0
    pieces = [
        *(char.encode() for char in ',;\t\n\r "+<>#-.e0é()['),
        b"",
        b"\xff",
        b"\0",
        b"time",
        b"1e999",
        b"lower",
        b"failures",
        b"and",
    ]
    starts = [CLEAN, "1.5, 20, 20+.", "failures;suspensions\n1,5;3\n", "lower upper group entry\n1 2 a 0\n"]
    for _ in range(3000):
        content = [bytes([byte]) for byte in starts[rng.integers(4)].encode()]
        for _ in range(rng.integers(1, 5)):
            content[rng.integers(len(content))] = pieces[rng.integers(len(pieces))]
        with contextlib.suppress(jc.InputError):
            read += jc.read(io.BytesIO(b"".join(content))).n > 0
    assert read > 100


def test_labels_in_a_guessed_code_page_draw_a_warning():
    raw = "time,group\n1,Prüfstand\n2,B\n".encode("cp1252")
    with pytest.warns(UserWarning, match="read as cp1252"):
        assert jc.read(io.BytesIO(raw)).groups == ("B", "Prüfstand")
