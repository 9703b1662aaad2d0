"""Files as other programs write them: each gives the right units, or advice that leads to them when it is followed."""

import datetime
import io
import re
import shlex
import warnings
import zipfile

import numpy as np
import openpyxl
import pytest
import xlwt
from odf import opendocument, table, text
from oracles import units_of
from scipy import stats

import jaxcens as jc

INF = np.inf
PLAIN = [(10, 10), (20, 20), (30, INF)]
MIXED = [(0, 5), (5, 10), (12, 12), (20, INF)]


def read(content, **options):
    """The units, and what was warned of."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        sample = jc.read(io.StringIO(content) if isinstance(content, str) else content, **options)
    return sorted(map(tuple, units_of(sample)[:, :2])), " ".join(str(warning.message) for warning in caught)


def flags_in(advice):
    """The first run of flags in a message, as keywords."""
    words = shlex.split(re.search(r"(--[a-z-]+ ('[^']*'|[^\s,.]+) ?)+", advice)[0])
    options = {}
    for flag, value in zip(words[::2], words[1::2], strict=True):
        options.setdefault(flag[2:].replace("-", "_"), []).append(value)
    return {key: values if key == "failed_value" else values[0] for key, values in options.items()}


@pytest.mark.parametrize(
    ("content", "units"),
    [
        ("Lower Upper Event\n5 5 Left\n5 10 Interval\n12 12 Exact\n20 20 Right\n", MIXED),
        ("lower,upper,status\n,5,1\n5,10,1\n12,12,1\n20,20,0\n", MIXED),
        ("lower,upper,censoring\n5,5,L\n5,10,I\n12,12,E\n20,20,R\n", MIXED),
        ("lower,upper,event\nNA,5,2\n5,10,3\n12,12,1\n20,NA,0\n", MIXED),
        ("Last Inspected,State F or S,State End Time\n0,F,5\n5,F,10\n12,F,12\n15,S,20\n", MIXED),
        ("Start,End\n*,5\n5,10\n12,12\n20,*\n", MIXED),
        ("left,right\n-1,5\n5,10\n12,12\n20,-1\n", MIXED),
        ("L,R\n-inf,5\n5,10\n12,12\n20,Inf\n", MIXED),
        ("lower,upper\nNaN,5\n5,10\n12,12\n20,.\n", MIXED),
        ("lower,upper,failures\n0,5,2\n5,10,1\n", [(0, 5), (0, 5), (5, 10)]),
        ("Years,Event\n5,Left\n12,Exact\n20,Right\n", [(0, 5), (12, 12), (20, INF)]),
        ("time,status\n10,Failed\n20,failed - seal\n30,Running\n30,removed\n", [*PLAIN, (30, INF)]),
        ("time,Mode\n10,Wear\n20,Spike\n30,Suspended\n", PLAIN),
        ("time,Result\n10,Fail\n20,Fail\n30,Pass\n", PLAIN),
        ("days,failure_date\n10,2024-01-11\n20,2024-01-21\n30,\n", PLAIN),
        ("days,suspended\n10,\n20,\n30,2024-01-31\n", PLAIN),
        ("Kilocycles\n10\n20\n30+\n", PLAIN),
        ("Million revolutions;state\n10;F\n20;F\n30;S\n", PLAIN),
        ("hours,kilocycles\n10,1\n20,2\n30+,3\n", PLAIN),
        ("time\t\tstatus\n10\t\t\t1\n20\t1\n30\t\t0\n", PLAIN),
        ("time,status\nh,--\n10,1\n20,1\n30,0\n", PLAIN),
        ("| time | status |\n| --- | --- |\n| 10 | 1 |\n| 20 | 1 |\n| 30 | 0 |\n", PLAIN),
        ("time,status\n########\n10,1\n20,1\n30,0\n", PLAIN),
        ("time\n#####\n# first rig\n#####\n10\n20\n30+\n", PLAIN),
        ('time,status\n10:00:00,F\n0 days 20:00:00,F\n"1 day, 6:00:00",S\n', PLAIN),
        ("Time (h:mm)\n10:00\n20:00\n30:00+\n", PLAIN),
        ("time\nPT10H\nPT1200M\nP1DT6H+\n", PLAIN),
        ("36:30:00\n0:45:00\n", [(0.75, 0.75), (36.5, 36.5)]),
        ("installed,failed\n25/01/2024,04/02/2024\n01/02/2024,21/02/2024\n", PLAIN[:2]),
        ("installed,failed\n1/25/2024 6:00 AM,2/4/2024 6:00\n2/1/2024,21-Feb-24\n", PLAIN[:2]),
        ("Start,End,status\n2024-02-20,2024-03-01,F\n2024-01-01,2024-01-21,F\n2024-01-01,2024-01-31,S\n", PLAIN),
        (
            "InstallDate,FailureDate,RemovalDate\n2024-01-01,2024-01-11,2024-01-15\n"
            "2024-01-01T12:00+02:00,2024-01-21T10:00Z,\n2024-01-01,,2024-01-31\n",
            PLAIN,
        ),
    ],
)
def test_layouts_that_need_no_flag_and_draw_no_warning(content, units):
    assert read(content) == (units, "")


@pytest.mark.parametrize(
    ("content", "units", "warning"),
    [
        ("time,Remark\n10,\n20,failed while running hot\n30,Still running at the end\n", PLAIN, "read as remarks"),
        ("lower,upper,event\n0,5,0\n5,10,0\n12,12,1\n20,inf,0\n", MIXED, "limits alone"),
        ("lower,upper,failed,survivors\n0,5,2,0\n5,10,0,1\n", [(0, 5), (0, 5), (10, INF)], "leave at each upper"),
        ("time,status,note\n10,1,\n20,1,still running\n30,0,\n", PLAIN, "'still running'.*line 3"),
        ("time,removed\n10,0\n20,3\n", PLAIN[:2], "progressive-type2"),
        ("unit,time\na,10\nTotal,20\n", PLAIN[:2], "line 3 says 'Total'"),
        (
            "time,group\n10,Lot A\n20,lot a\n30+,Lot A.\n",
            PLAIN,
            "'Lot A' and 'Lot A.' and 'lot a' differ only in letter",
        ),
    ],
)
def test_a_doubt_is_a_warning(content, units, warning):
    found, said = read(content)
    assert found == units
    assert re.search(warning, said)


@pytest.mark.parametrize(
    ("content", "units"),
    [
        ("time,status,Weight\n10,1,1\n30,0,2\n", [(10, 10), (30, INF), (30, INF)]),
        ("failures,suspensions,qty\n10,,1\n,30,2\n", [(10, 10), (30, INF), (30, INF)]),
        ("time,Mode\n10,Brakes\n20,Big end\n30,Suspension\n", PLAIN),
        ("time,Mode\n10,Wear\n20,Spike\n30,\n", PLAIN),
        ("time,Cause\n10,Wear\n20,Spike\n30,None\n", PLAIN),
        ("time,Notes\n10,\n20,leak\n30,the pump was running fine\n", PLAIN),
        ("time,repaired on\n10,2024-01-11\n20,2024-01-21\n30,\n", PLAIN),
        ("time,Visual\n10,Fail\n20,Fail\n30,OK\n", PLAIN),
        ("time,time2\n0,5\n5,10\n12,12\n20,\n", MIXED),
        ("Start,End\n5,15\n7,27\n", PLAIN[:2]),
        ("Serial,Installed,Failed\nA,44941,44951\nB,44977,44997\n", PLAIN[:2]),
        ("time,failures\n10,1\n20,2\n", [(10, 10), (20, 20), (20, 20)]),
        ("time,censored\n10,\n20,\n30,yes\n", PLAIN),
        ("Start,Stop,Censored\n0,5,False\n5,10,False\n12,12,False\n20,,True\n", MIXED),
    ],
)
def test_following_the_advice_gives_the_right_units(content, units):
    try:
        advice = read(content)[1]
    except jc.InputError as error:
        advice = str(error)
    assert read(content, **flags_in(advice)) == (units, "")


def test_each_reading_of_start_and_stop_is_offered():
    content = "start,stop,event\n2,10,1\n5,20,0\n"
    with pytest.raises(jc.InputError, match="three ways") as refusal:
        read(content)
    interval, late, difference = map(flags_in, str(refusal.value).split("If ")[1:])
    with pytest.raises(jc.InputError, match=r"line 3: the status contradicts.*--entry 'start' --time 'stop'"):
        read(content, **interval)
    assert read(content, **difference)[0] == [(8, 8), (15, INF)]
    sample = jc.read(io.StringIO(content), **late)
    assert (sample.exact.entry, sample.exact.time, sample.right.entry, sample.right.time) == (2, 10, 5, 20)


def test_failed_values_make_every_other_code_a_running_unit(command, write):
    content = "time,state\n10,seal\n20,leak\n30,sold\n"
    assert read(content, failed_value=["seal", "leak"]) == (PLAIN, "")
    assert read("time,state\n5,Left\n20,Right\n", failed_value="Left")[0] == [(0, 5), (20, INF)]
    assert "'Failed' in 'state' usually means" in read("time,state\n1,F\n2,Failed\n3,S\n", failed_value="F")[1]
    with pytest.raises(jc.InputError, match="Did you mean 'seal'"):
        read(content, failed_value="sael")
    ran = command("fit", write(content), "--dist", "exponential", "--failed-value", "seal", "--failed-value", "leak")
    assert "still running: 'sold'; 2 failed, 1 censored" in ran.err


def test_lives_from_dates(command, write):
    content = "id,in,out\na,2023-12-22,2024-01-01\nb,2024-02-20,2024-03-11\nc,2024-03-02,\n"
    columns = {"since": "in", "until": "out"}
    with pytest.raises(jc.InputError, match=r"line 4: out is empty.*--as-of"):
        read(content, **columns)
    assert read(content, **columns, as_of=datetime.date(2024, 4, 1)) == (PLAIN, "")
    assert read(content, **columns, as_of="2024-04-01", unit="hours")[0] == [(240, 240), (480, 480), (720, INF)]
    with pytest.raises(jc.InputError, match="line 3: out is after --as-of"):
        read(content, **columns, as_of="2024-03-10")
    flags = ["--since", "in", "--until", "out", "--as-of", "2024-04-01", "--unit", "weeks", "--json"]
    ran = command("fit", write(content), "--dist", "exponential", *flags)
    assert ran.json["parameters"]["scale"] == pytest.approx(30 / 7)
    assert "ignored 'id'; times in weeks" in ran.err
    inspected = "sold,lower,upper\n2024-01-01,,2024-01-06\n2024-01-02,2024-01-07,2024-01-12\n"
    assert read(inspected, since="sold")[0] == MIXED[:2]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("lower,upper,status\n1,2,F\n3,4,S\n", "line 3: the status contradicts the limits"),
        ("lower,upper,status\n1,2,1\n3,,1\n", "line 3: the status contradicts the limits"),
        ("lower,upper,status\n1,2,Exact\n", "line 2: the status contradicts"),
        ("lower,upper,status\n1,2,Left\n", "line 2: the status contradicts"),
        ("lower,upper,status\n1,1,2\n3,3,1\n", "line 2: .*--failed-value"),
        ("time,status\n1,Interval\n", "line 2: .*--lower and --upper"),
        ("time,status\n1,Removed\n2,Running\n", "line 2: .*--failed-value"),
        ("time,c\n1,0\n2,1\n3,-1\n", "SurPyval.s codes, give --failed-value 0"),
        ("time,status\n,S\n2,F\n", "line 2: time is empty"),
        ("lower\t\tupper\n1\t2\n3\t\t\n", "line 2: '2' is under no column"),
        *(
            (f"time\n1\n{error}\n2\n", "line 3: time is")
            for error in ("####", "#¡DIV/0!", "#ЗНАЧ!", "Err:502", "#Num!")
        ),
        ("####\n1\n2\n", "line 1: time is '####'"),
        ("time;status\n1;F\n####;F\n", "line 3: time is '####'"),
        ("lower,upper\n1,#N/A\n", "line 2: upper is '#N/A'"),
        ("time,group\n1,a\n2,#N/A\n", "line 3: group is '#N/A'"),
        ("time,failure date\n1,2024-01-01\n2,#REF!\n3,\n", "line 3: failure date is '#REF!'"),
        ("time\n36:30\n", r"line 2: .*\(h:mm\) or \(mm:ss\)"),
        ("time\n36:30:00\n12\n", "line 3: .*not a duration"),
        ("installed,failed\n01/02/2024,03/04/2024\n", "line 2 .*could be day-first or month-first"),
        ("installed,failed\n13/02/2024,03/14/2024\n", "is day-first, but .* is month-first"),
        ("installed,failed\n13/02/24,14/03/24\n", "year-first"),
        ("installed,failed\n2024-02-30,2024-03-01\n", "line 2: .*not a date that exists"),
        ("installed,failed\n2024-03-02,2024-03-01\n", "line 2: failed comes before installed"),
        ("installed,end,status\n2024-03-02,2024-03-05,F\n2024-03-02,,F\n", "line 3: the status says that the unit"),
        ("time\n2024-03-02\n", "line 2: .*a date.*--since"),
    ],
)
def test_refusals_name_the_place(content, message):
    with pytest.raises(jc.InputError, match=message):
        read(content)


def test_labels_are_one_group_only_if_they_look_the_same():
    assert jc.read(io.StringIO("time,group\n1,caf\u00e9\n2,cafe\u0301\n")).groups == ("caf\u00e9",)
    assert read("time,group\n1,A+\n2,A-\n3,-40\n4,40\n5,1.5\n6,15\n")[1] == ""
    with pytest.warns(UserWarning, match="letter case"):
        jc.Sample.from_times([1, 2], group=["a", "A"])


def test_negative_values_fit_a_family_on_the_real_line(tmp_path):
    content = "lower,upper\n-3,-3\n-1,-1\n,-2\n0,1\n-4,2\n-0.5,\n0,\n2.5,2.5\n"
    fit = jc.fit(jc.Normal, io.StringIO(content), interval="wald", quantities="reliability(-1)")
    data = stats.CensoredData([-3, -1, 2.5], left=[-2], right=[-0.5, 0], interval=[[0, 1], [-4, 2]])
    mu, sigma = stats.norm.fit(data)
    assert [fit.estimate("mu"), fit.estimate("sigma")] == pytest.approx([mu, sigma], abs=2e-4)
    assert fit.estimate("reliability(-1)") == pytest.approx(stats.norm.sf(-1, mu, sigma), abs=1e-4)
    assert not any("negative life" in warning for warning in fit.warnings)
    fit.save(tmp_path / "fit.json")
    assert jc.load(tmp_path / "fit.json").loglik == pytest.approx(fit.loglik)


def xlsx(rows, merge=None, chart_first=False):
    book = openpyxl.Workbook()
    sheet = book.active
    for row in rows:
        sheet.append(row)
    if merge:
        (top, left), (bottom, right) = merge
        sheet.merge_cells(None, top + 1, left + 1, bottom + 1, right + 1)
    if chart_first:
        book.create_chartsheet(index=0).add_chart(openpyxl.chart.BarChart())
    book.save(file := io.BytesIO())
    return io.BytesIO(file.getvalue())


def xls(rows, merge=None):
    book = xlwt.Workbook()
    sheet = book.add_sheet("Data", cell_overwrite_ok=True)
    for i, row in enumerate(rows):
        for j, value in enumerate(row):
            sheet.row(i).set_cell_error(j, 7) if value == "#DIV/0!" else sheet.write(i, j, value)
    if merge:
        (top, left), (bottom, right) = merge
        sheet.merge(top, bottom, left, right)
    book.save(file := io.BytesIO())
    return io.BytesIO(file.getvalue())


def ods(rows, merge=None):
    book, sheet = opendocument.OpenDocumentSpreadsheet(), table.Table(name="Data")
    for i, row in enumerate(rows):
        sheet.addElement(line := table.TableRow())
        for j, value in enumerate(row):
            has = {"valuetype": "string"} if isinstance(value, str) else {"valuetype": "float", "value": value}
            has |= {"formula": "of:=1/0", "stringvalue": ""} if value == "#DIV/0!" else {}
            if merge and merge[0] == (i, j):
                has |= {"numberrowsspanned": merge[1][0] - i + 1, "numbercolumnsspanned": merge[1][1] - j + 1}
            line.addElement(cell := table.CoveredTableCell() if value is None else table.TableCell(**has))
            if value is not None:
                cell.addElement(text.P(text=str(value)))
    book.spreadsheet.addElement(sheet)
    book.write(file := io.BytesIO())
    return io.BytesIO(file.getvalue())


@pytest.mark.parametrize("book", [xlsx, xls, ods, lambda rows: xlsx(rows, chart_first=True)])
def test_an_error_cell_is_never_an_open_end_or_a_blank_row(book):
    with pytest.raises(jc.InputError, match="row 3: upper is '#DIV/0!'"):
        read(book([["lower", "upper"], [1, 2], [3, "#DIV/0!"]]))
    with pytest.raises(jc.InputError, match="row 4: time is '#DIV/0!'"):
        read(book([["time"], [1], [2], ["#DIV/0!"]]))
    assert read(book([["time", "ratio"], [10, "#DIV/0!"]])) == (PLAIN[:1], "")


@pytest.mark.parametrize("book", [xlsx, xls, ods])
def test_a_merged_cell_stands_in_all_that_it_covers(book):
    assert read(book([["lower", "upper"], [1, 9], [2, None]], ((1, 1), (2, 1))))[0] == [(1, 9), (2, 9)]
    assert read(book([["lower", "upper"], [1, 9], [2, None]], ((2, 0), (2, 1))))[0] == [(1, 9), (2, 2)]
    assert read(book([["time"], [10], [None], [20]], ((1, 0), (2, 0))))[0] == PLAIN[:2]
    with pytest.raises(jc.InputError, match="row 3: count is a merged cell"):
        read(book([["time", "count"], [1, 5], [2, None]], ((1, 1), (2, 1))))


def test_a_workbooks_durations_dates_and_blank_formulas():
    hours = [["time"], [datetime.time(10)], [datetime.timedelta(hours=36.5)]]
    assert read(xlsx(hours))[0] == [(10, 10), (36.5, 36.5)]
    days = [["installed", "failed"], [datetime.date(2024, 2, 1), datetime.datetime(2024, 2, 11, 12)]]
    assert read(xlsx(days))[0] == [(10.5, 10.5)]
    uncomputed, computed = xlsx([["lower", "upper"], [1, 2], [3, '=""']]), io.BytesIO()
    with zipfile.ZipFile(uncomputed) as old, zipfile.ZipFile(computed, "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b'<c r="B3">', b'<c r="B3" t="str">'))
    assert read(io.BytesIO(computed.getvalue()))[0] == [(1, 2), (3, INF)]
    with pytest.raises(jc.InputError, match="row 3: upper is 'a formula without a value'"):
        read(io.BytesIO(uncomputed.getvalue()))
