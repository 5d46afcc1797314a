"""What is wrong or ambiguous is refused, with its place and the option that settles it."""

import gzip
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from popjax.census import read_census
from popjax.core.errors import PopjaxError

CLEAN = "Week,L,A\n0,250,100\n2,131,96\n4,41,187\n6,92,402\n"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("131", "-131", "'-131' in row 3, column 'L' is a negative count"),
        ("96", "many", "'many' in row 3, column 'A' is not a number"),
        ("250", "ca. 250", "row 2, column 'L' is not a number"),
        ("402", "402*", "row 5, column 'A' is not a number"),
        ("131", "13²", "row 3, column 'L' is not a number"),
        ("131", "inf", "row 3, column 'L' is not a number"),
        ("131", "1e999", "row 3, column 'L' is not a number"),
        ("131", "#DIV/0!", "row 3, column 'L' is not a number"),
        ("\n4,", "\n2,", "row 4, column 'Week' is a duplicate time: it repeats row 3"),
        ("\n4,", "\n,", "row 4, column 'Week' leaves its counts without a time"),
        ("\n0,", "\nstart,", "row 2, column 'Week' is not a time"),
        ("\n6,", "\nend,", "row 5, column 'Week' is not a time"),
        ("\n0,", "\n#N/A,", "row 2, column 'Week'"),
        ("\n4,", "\n4 days,", "row 4, column 'Week' is not in weeks"),
        ("131", "1,310", "Row 3 has 4 cells but the header in row 1 has 3"),
        ("131,", "", "Row 3 has 2 cells"),
        ("96", '"96', "quotation mark in row 3"),
        (CLEAN[9:], "", "no row of numbers"),
        (CLEAN, "", "nothing in it"),
        (CLEAN, "L,A\n250,100\n131,96\n41,187\n", "time=False"),
        (CLEAN, "Week,Note\n0,a\n2,b\n4,c\n", "No column holds counts"),
        (CLEAN, "t N M\n0 1 2\n1 3\n2 4 5\n3 5 6\n", "Write NA for a missing count"),
        (CLEAN, "t;N\n0;1,5\n1;2.5\n2;3,5\n", "row 3, column 'N' is not a number if the decimal"),
        (CLEAN, "t,N,rep\n0,1,a\n1,2,a\n2,3,\n3,3,a\n", "row 4, column 'rep' leaves its row"),
        (CLEAN, "t,N\n2024-02-27,1\n2024-02-30,2\n", "row 3, column 't' is not a date"),
        (CLEAN, "t,N\n2024-01-02,1\n15/02/2024,2\n29/02/2024,2\n", "swapped its day and month"),
        (CLEAN, "t,stage,n\n0,L,1\n0,A,2\n1,L,-3\n1,A,4\n", "row 4, column 'n' is a negative"),
        (CLEAN, "stage,0,1,2\nL,1,2,3\nA,4,x,6\n", "row 3, column '1' is not a number"),
        (CLEAN, "t,L,A\n0,few,5\n1,many,6\n2,many,7\n", "row 2, column 'L' is not a number"),
        (CLEAN, "t,N,rep\n0,5,A\n2,6,A\nfour,7,A\n", "row 4, column 't' is not a time"),
        (CLEAN, "t N\n1 1 234\n2 2 345\n3 3 456\n", "Row 2 has 3 cells"),
        (CLEAN, "year,hare\n1,5\n2,-5\n3,7\n", "row 3, column 'hare' is a negative"),
    ],
)
def test_faults(read, old, new, message):
    with pytest.raises(PopjaxError) as refusal:
        read(CLEAN.replace(old, new))
    assert message in str(refusal.value)
    assert str(refusal.value).startswith("census.csv: ")


@pytest.mark.parametrize(
    ("content", "options", "times", "counts"),
    [
        ("date,N\n01/02/2024,1\n01/03/2024,2\n", {"dayfirst": False}, [0, 1], [1, 2]),
        ("t;N\n0;1.250\n1;2.500\n", {"decimal": ","}, [0, 1], [1250, 2500]),
        ("t\tN\n0\t1,250\n1\t2,500\n", {"decimal": ","}, [0, 1], [1.25, 2.5]),
        ("t,N\n0,500\n1,1.250\n2,2.500\n", {"decimal": "."}, [0, 1, 2], [500, 1.25, 2.5]),
        ("t,N\n0,1\n1,-999\n2,3\n", {"missing": -999}, [0, 2], [1, 3]),
        ("year,week,N\n1,51,1\n1,52,2\n2,1,3\n", {"time": "week"}, [1, 51, 52], [3, 1, 2]),
        ("N\n5\n9\n4\n", {"time": False}, [0, 1, 2], [5, 9, 4]),
        ("0 5 1\n1 6 1\n2 7 1\n0 8 2\n1 9 2\n2 4 2\n", {"replicate": 2}, [0, 1, 2], [5, 6, 7]),
        ("t,stage,a1,b1\n0,N,1,2\n0,M,3,4\n1,N,5,6\n1,M,7,8\n", {"count": "b1"}, [0, 1], [2, 6]),
        ("t,N,count\n0,1,2\n1,3,4\n", {"columns": {"N": "count"}}, [0, 1], [2, 4]),
    ],
)
def test_an_ambiguity_names_the_option_that_settles_it(read, content, options, times, counts):
    with pytest.raises(PopjaxError, match=f"{next(iter(options))}="):
        read(content).match(["N"])
    series = read(content, **options).match(["N"]).replicates[0]
    np.testing.assert_array_equal(np.c_[series.times, series.counts], np.c_[times, counts])


def test_a_fault_in_a_spare_column_matters_only_if_it_is_used(read):
    census = read("t,N,mites\n0,1,2\n1,3,few\n2,4,5\n")
    assert census.match(["N"]).names == ("N",)
    with pytest.raises(PopjaxError, match="row 3, column 'mites'"):
        census.match(["N", "mites"])


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path / "book.xlsx")
    return path / "book.xlsx"


def test_a_faulty_sheet_is_not_passed_over_for_another(tmp_path):
    path = workbook(tmp_path, new=[["t", "N"], [0, 1], [1, -2]], old=[["t", "N"], [0, 3], [1, 4]])
    with pytest.raises(PopjaxError, match=r"'new', 'old' could each .* sheet="):
        read_census(path)
    with pytest.raises(PopjaxError, match="Did you mean 'old'"):
        read_census(path, sheet="olt")
    assert read_census(path, sheet="Old").replicates[0].counts.tolist() == [[3], [4]]


def test_a_formula_without_a_result_is_not_a_missing_count(tmp_path):
    with pytest.raises(PopjaxError, match="row 3, column 'N' is a formula"):
        read_census(workbook(tmp_path, a=[["t", "N"], [0, 1], [1, "=B2*2"], [2, 3]]))


def test_the_size_limit(read, tmp_path):
    for content in (b"0,1\n" * 5_000_001, b"0,1,2,3,4,5\n" * 500_000):
        with pytest.raises(PopjaxError, match="up to 20 MB and 2,000,000 cells"):
            read(content)
    with pytest.raises(PopjaxError, match="2,000,000 cells"):
        read_census(pd.DataFrame(np.zeros((1_000_001, 2))))
    with zipfile.ZipFile(tmp_path / "big.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as big:
        big.writestr("xl/worksheets/sheet1.xml", bytes(101_000_000))
    with pytest.raises(PopjaxError, match="unpacks to over"):
        read_census(tmp_path / "big.xlsx")


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (gzip.compress(CLEAN.encode()), {}, "compressed"),
        (b"\xd0\xcf\x11\xe0" + bytes(99), {}, r"\.xls"),
        (b"PK\x03\x04 cut short", {}, "not an Excel workbook"),
        (bytes(range(256)) * 4, {}, "neither text nor a workbook"),
        (CLEAN, {"encoding": "klingon"}, "not an encoding"),
        (CLEAN, {"sheet": "a"}, "not a workbook"),
        (CLEAN, {"time": "Weak"}, "Did you mean 'Week'"),
        (CLEAN, {"time": "L", "columns": {"L": "L"}}, "two roles"),
        (CLEAN, {"columns": ["L"]}, "columns must be a dict"),
        (CLEAN, {"interval": 0}, "interval must be"),
    ],
)
def test_bad_files_and_options(read, content, options, message):
    with pytest.raises(PopjaxError, match=message):
        read(content, **options)


def test_what_is_no_file(tmp_path):
    for source in (tmp_path, tmp_path / "absent.csv", 3):
        with pytest.raises(PopjaxError, match="path"):
            read_census(source)


CELLS = ["Week", "L", "rep", "stage", "0", "1", "2", "1,5", "1.234", "", "NA", "#", '"', "1/2/24"]


@settings(max_examples=300)
@given(
    st.lists(st.lists(st.sampled_from(CELLS), min_size=1, max_size=4), max_size=7),
    st.sampled_from(",;\t "),
)
def test_any_text_is_read_or_refused_in_words(tmp_path_factory, rows, separator):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_text("\n".join(map(separator.join, rows)))
    try:
        observations = read_census(path).match(["L"])
    except PopjaxError:
        return
    for series in observations.replicates:
        assert (np.diff(series.times) > 0).all()
        assert (series.counts >= 0).all()
