"""Repairs as people keep them."""

import io

import numpy as np
import pytest

import jaxcens as jc

AGES = "engine,time,status\nA,3,1\nB,9,0\nA,7,1\nA,7,1\nA,10,0\nC,4,1\n"


def rows(text, **options):
    sample = jc.read(io.StringIO(text), **options)
    return [np.column_stack([x.system, x.entry, x.time, x.count]).tolist() for x in (sample.exact, sample.right)]


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (AGES, {}),
        ("engine,time,status\nA,3,1\nA,4,1\nB,9,0\nA,0,1\nA,3,0\nC,4,1\n", {"gaps": True}),
        ("engine,time,status,count\nA,3,1,1\nB,9,0,0\nA,7,1,2\nA,10,0,1\nC,4,1,1\n", {}),
        ("engine,time,status,count\nA,3,1,1\nB,9,0,0\nA,4,1,2\nA,3,0,1\nC,4,1,1\n", {"gaps": True}),
        ("engine,entry,time,status\nA,0,3,1\nB,0,9,0\nA,3,7,1\nA,7,7,1\nA,7,10,0\nC,0,4,1\n", {}),
        (
            "engine,age,event\nA,3,Repair\nB,9,End\nA,7,Repair\nA,7,Repair\nA,10,End\nC,4,Repair\n",
            {"failed_value": "Repair"},
        ),
        (
            "engine,installed,repaired\nA,2024-01-01,2024-01-04\nB,2024-01-02,\nA,2024-01-01,2024-01-08\n"
            "A,2024-01-01,2024-01-08\nA,2024-01-01,\nC,2024-01-01,2024-01-05\n",
            {"since": "installed", "until": "repaired", "as_of": "2024-01-11"},
        ),
    ],
    ids=["ages", "gaps", "counts", "gaps with counts", "start and stop", "words", "dates"],
)
def test_each_form_gives_the_same_rows(text, options):
    repairs, ends = rows(text, system="engine", **options)
    assert repairs == [[1, 0, 3, 1], [1, 3, 7, 1], [1, 7, 7, 1], [3, 0, 4, 1]]
    assert ends == [[1, 7, 10, 1], [2, 0, 9, 1], *[[3, 4, 10, 1]] * ("as_of" in options)]


def test_a_record_may_start_late():
    expected = [[[1, 5, 7, 1]], [[1, 7, 9, 1]]]
    assert rows("entry,time,status\n5,7,1\n5,9,0\n", layout="repairs") == expected
    assert rows("entry,time,status\n5,2,1\n5,2,0\n", gaps=True) == expected


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (AGES + "A,11,1\n", {}, "line 8: this repair at 11 comes after its record's end at 10"),
        (AGES + "A,12,0\n", {}, "line 8: this system's record has ended already, at 10"),
        (AGES + "C,-1,1\n", {"gaps": True}, "line 8: the gap -1 is negative"),
        (AGES + ",11,1\n", {}, "line 8: the system is missing"),
        (AGES + "n/a,11,1\n", {}, "line 8: the system is missing"),
        (AGES + "C,0,1\n", {}, "line 8: the age 0 is not after"),
        ("engine,entry,time\nA,0,3\nA,2,7\n", {}, "line 3: entry 2 lies before 3"),
        ("engine,time,count\nA,3,1\nA,7,0\n", {}, "line 3: the count is 0"),
        ("engine,time,group\nA,3,x\nA,7,y\n", {}, "line 3: the group differs"),
        ("engine,lower,upper\nA,3,4\n", {}, "line 2: this repair has no exact age"),
        (AGES, {"layout": "readout"}, "--system is for repairs"),
    ],
)
def test_what_cannot_be_a_history_is_named(text, options, message):
    with pytest.raises(jc.InputError, match=message):
        rows(text, system="engine", **options)


@pytest.mark.parametrize("options", [{}, {"layout": "repairs"}])
def test_a_column_of_systems_that_was_not_named_draws_a_warning(options):
    text = "engine,hours\n" + "".join(
        f"{name},{(i + 1) * step}\n" for name, step in zip("ABC", (3, 5, 7), strict=True) for i in range(5)
    )
    with pytest.warns(UserWarning, match="give --system engine"):
        jc.read(io.StringIO(text), **options)
