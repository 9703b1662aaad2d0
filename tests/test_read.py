import numpy as np
import pytest
from oracles import units_of

import jaxcens as jc

CLEAN = "time,status,count\n1.5,1,1\n2,1,2\n30,0,1\n"
UNITS = [[1.5, 1.5, 0], [2, 2, 0], [2, 2, 0], [30, np.inf, 0]]


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " ; ").upper(),
        "\n" + CLEAN.replace("\n", ",\n,,\n"),
        'count,lower,upper\n1,"1.5",1.5\n2,2,2\n1,30,\n',
    ],
)
def test_forms_of_one_file(write, content):
    np.testing.assert_array_equal(units_of(jc.read(write(content))), UNITS)


def test_open_limits_and_groups(write):
    sample = jc.read(write("lower,upper,group\n,1,b\n0,2,b\n3,inf,a\n4,5,a\n"))
    assert sample.groups == ("a", "b")
    np.testing.assert_array_equal(units_of(sample), [[3, np.inf, 0], [4, 5, 0], [0, 1, 1], [0, 2, 1]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("time\n", "no rows"),
        ("time\n1\n\n-2\n", "line 4: time -2 is negative"),
        ("time\n1\nabc\n", "line 3: time is 'abc'"),
        ("time\n1_0\n", "line 2: time is '1_0'"),
        ("time\ninf\n", "line 2: time is inf"),
        ("time,status\n,1\n", "line 2: time is empty"),
        ("time,status\n1\n", "line 2: status is empty"),
        ("time,status\n1,1\n2,2\n", "line 3: status is 2"),
        ("time,count\n1,-1\n", "line 2: count is -1"),
        ("time,stauts\n1,1\n", "Did you mean 'status'"),
        ("time,time\n1,1\n", "twice"),
        ("time,upper\n1,1\n", "do not go together"),
        ("time,status\n1,1,5\n", "line 2: '5' is under no column"),
        ("lower,upper\n3,2\n", "line 2: lower 3 is above upper 2"),
        ("lower,upper,count\n,,2\n", "line 2: lower and upper are both empty"),
        ('time\n"1\n2\n', "quotes"),
    ],
)
def test_bad_files_name_the_line(write, content, message):
    with pytest.raises(jc.InputError, match=f"data.csv: .*{message}"):
        jc.read(write(content))


def test_a_misspelt_path_offers_its_neighbour(write):
    with pytest.raises(jc.InputError, match=r"Did you mean 'data\.csv'"):
        jc.read(write(CLEAN).with_name("dta.csv"))
