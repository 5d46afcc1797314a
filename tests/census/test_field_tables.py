"""Tables as field studies and databases publish them."""

import gzip
import io
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from popjax.census import as_census, cells, read_census
from popjax.core.errors import PopjaxError, PopjaxWarning

VOLES = pd.DataFrame({"Year": [2001, 2002, 2003, 2005], "Voles": [12.0, 340.5, np.nan, 7.0]})


def only(census, name="N"):
    (series,) = census.match([name]).replicates
    return series


def with_rows(header, *rows):
    return "\n".join([header, *rows])


@pytest.mark.parametrize(
    ("header", "taken"),
    [
        ("Abundance index,Number of plots", "Abundance index"),
        ("Sample size,Hares", "Hares"),
        ("Body size,Deer", "Deer"),
        ("Population size,Hunters", "Population size"),
        ("N,Nitrogen", "N"),
    ],
)
def test_effort_and_body_size_are_not_the_count(read, header, taken):
    census = read(with_rows(f"Year,{header}", "2001,50,12", "2002,64,19", "2003,41,11"))
    assert census.match(["N"]).columns == {"N": taken}


def test_a_doubtful_n_is_questioned_until_the_user_says(read):
    rows = "2001,50,4,12", "2002,64,5,19", "2003,41,3,11"
    for header in ("Cover,SD,n", "Elk,Temperature,Size"):
        with pytest.raises(PopjaxError, match=f"columns=.'N': '{header.split(',')[0]}'"):
            read(with_rows(f"Year,{header}", *rows)).match(["N"])
    table = with_rows("Day,Chlorella,P,Total N", *rows)
    with pytest.warns(PopjaxWarning, match="nitrogen, and 'Chlorella' could be the count"):
        read(table).match(["N"])
    assert only(read(table, columns={"N": "Total N"})).counts[0] == 12


def test_an_index_of_the_rows_is_not_the_count(read):
    assert only(read("index,year,owls\n0,2001,9\n1,2002,4\n2,2003,7\n")).counts[0] == 9


def test_a_column_that_is_not_needed_refuses_nothing(read):
    assert only(read("t,Elk,PDO\n0,5,0.4\n1,6,-1.2\n2,7,-0.3\n3,9,1\n")).counts[-1] == 9
    assert only(read("t,Algae,P\n0,5,2\n1,6,<1\n2,7,3\n"), "Algae").counts[-1] == 7
    census = as_census(io.StringIO("t,Larvae,Adults\n0,5,2\n1,lost,4\n2,7,3\n"))
    assert only(census, "A").counts[-1] == 3
    with pytest.raises(PopjaxError, match="'lost' in row 3"):
        census.match(["L", "A"])


@given(st.integers(1900, 2030), st.integers(1, 52), st.booleans(), st.integers(0, 99))
def test_weeks_run_on_from_year_to_year(year, week, long_year, seed):
    weeks = [(year + n, w) for n in range(3) for w in range(1, 53 + (long_year and n == 1))]
    table = pd.DataFrame(weeks[week - 1 :], columns=["Year", "Week"])
    table["Cases"] = np.arange(len(table)) ** 2
    series = only(read_census(table.sample(frac=1, random_state=seed)))
    np.testing.assert_array_equal(series.times, week + np.arange(len(table)))
    np.testing.assert_array_equal(series.counts[:, 0], table["Cases"])


@pytest.mark.parametrize(
    ("part", "entries", "options", "times", "unit"),
    [
        ("Day of year", [360, 366, 5, 17], {}, [0, 6, 11, 23], "day"),
        ("Day", [360, 366, 5, 17], {"time": ["Year", "Day"]}, [0, 6, 11, 23], "day"),
        ("Season", ["Spring", "Fall"] * 2, {}, [2000, 2000.5, 2001, 2001.5], "year"),
        ("Season", ["winter", "summer"] * 2, {}, [2000, 2000.5, 2001, 2001.5], "year"),
        ("Quarter", ["Q3", "Q4", "Q1", "Q2"], {}, [2000.5, 2000.75, 2001, 2001.25], "year"),
        ("Trip", [1, 2, 1, 2], {"time": ["Trip", "Year"]}, [2000, 2000.5, 2001, 2001.5], "year"),
        ("Month", [11, 12, 1, 2], {"time": ["Year", "Month"]}, [0, 1, 2, 3], "month"),
    ],
)
def test_a_year_and_a_part_of_it(part, entries, options, times, unit):
    table = {"Year": [2000, 2000, 2001, 2001], part: entries, "Mice": [3, 9, 4, 12]}
    census = read_census(table, **options)
    assert (list(only(census).times), census.unit, census.names) == (times, unit, ("Mice",))


def test_an_order_of_seasons_that_only_the_rows_give_is_warned_of():
    table = pd.DataFrame({"Year": [2000, 2000, 2001, 2001], "N": [3, 9, 4, 12]})
    for seasons in (["wet", "dry"], ["autumn", "spring"]):
        with pytest.warns(PopjaxWarning, match=f"taken to be '{seasons[0]}', '{seasons[1]}'"):
            assert list(only(read_census(table.assign(Season=seasons * 2))).counts) == [3, 9, 4, 12]
    with pytest.raises(PopjaxError, match="in which order"):
        read_census(table.assign(Season=["wet", "dry", "dry", "wet"]))
    with pytest.raises(PopjaxError, match=r"'366' in row 3.* not a day of the year 2001"):
        read_census(table.assign(DOY=[1, 366, 1, 366]))


def test_weeks_that_count_from_the_start_are_not_added_to_the_year():
    table = {"Year": [2000, 2000, 2001, 2001], "Week": [1, 10, 20, 30], "N": [3, 9, 4, 12]}
    with pytest.raises(PopjaxError, match="time="):
        read_census(table)


POPULATIONS = with_rows(
    "ID,Class,Species,Site notes,Latitude,2001,2002,2003",
    "7,Aves,alba,by the river,-3.5,20,25,22",
    "8,Mammalia,rufus,on the hill,51,120,NULL,131",
    "9,Aves,alba,in the wood,12,7,9,8",
)


def test_a_list_of_populations(read):
    observations = read(POPULATIONS).match(["N"])
    assert [(r.label, r.counts[-1, 0]) for r in observations.replicates] == [
        ("7", 22),
        ("8", 131),
        ("9", 8),
    ]
    assert "'Latitude'" in observations.report


def test_rows_can_be_chosen(read):
    assert [r.label for r in read(POPULATIONS, where={"species": "Alba"}).replicates] == ["7", "9"]
    assert only(read(POPULATIONS, where={"ID": [8, 9], "Class": "Aves"})).counts[0] == 7
    with pytest.raises(PopjaxError, match="Did you mean 'rufus'"):
        read(POPULATIONS, where={"Species": "rufa"})
    with pytest.raises(PopjaxError, match="empty cells"):
        read("Species,t,N\nhare,0,1\n,1,2\nlynx,0,3\n,1,4\n", where={"Species": "hare"})


def test_each_way_out_that_a_table_of_species_offers_works(read):
    table = "Year,Species,Count\n1,hare,50\n1,lynx,4\n2,hare,70\n2,lynx,6\n"
    with pytest.raises(PopjaxError, match=r"stage=False and replicate='Species'.*where="):
        read(table).match(["N"])
    assert len(read(table, stage=False, replicate="Species").match(["N"]).replicates) == 2
    assert list(only(read(table, where={"Species": "hare"})).counts) == [50, 70]
    assert list(only(as_census(read(table), {"columns": {"N": "lynx"}})).counts) == [4, 6]


def test_classes_of_size_are_still_stages(read):
    rows = (f"{t},Poa,{size},{t + n}" for t in range(3) for n, size in enumerate(["small", "big"]))
    assert read(with_rows("t,Genus,Class,Count", *rows)).names == ("big", "small")


def test_descriptions_are_not_repeated_for_each_time(read, monkeypatch):
    made = []
    original = cells.Column.__init__

    def counting(self, *arguments, **keywords):
        original(self, *arguments, **keywords)
        made.append(len(self.cells))

    monkeypatch.setattr(cells.Column, "__init__", counting)
    header = ["ID", *(f"About {'x' * n}" for n in range(2, 32)), *map(str, range(1960, 2020))]
    read(with_rows(",".join(header), *(f"{n}" + ",a b" * 30 + ",5" * 60 for n in range(20))))
    assert sum(made) < 6 * 20 * len(header)


def test_columns_and_stages_can_be_added_up(read):
    wide = "t,Males,Females,3+\n0,1,2,10\n1,3,NA,20\n2,5,6,30\n"
    assert list(only(read(wide, columns={"N": "Males+Females"})).counts) == [3, 11]
    assert list(only(read(wide, columns={"N": "Males + 3+"})).counts) == [11, 23, 35]
    long = pd.read_csv(io.StringIO(wide)).melt("t", var_name="stage")
    assert list(only(read_census(long, columns={"N": "Males + Females"})).counts) == [3, 11]
    both = read(wide, columns={"L+P": "Males", "A": "3+"}).match(["L", "P", "A"])
    assert both.columns == {"A": "3+", "L + P": "Males"} and "not counted" not in both.report


def test_no_advice_to_give_the_interval_that_was_given():
    table = {"day": range(9), "N": range(1, 10)}
    assert "interval=" not in read_census(table, interval=2).report


def check_voles(path, **options):
    series = only(read_census(path, **options))
    assert (list(series.times), list(series.counts)) == ([2001, 2002, 2005], [12, 340.5, 7])


def test_an_old_excel_workbook():
    pytest.importorskip("python_calamine")
    check_voles(Path(__file__).with_name("voles.xls"))


def test_an_open_document_spreadsheet(tmp_path):
    pytest.importorskip("python_calamine")

    def cell(value):
        if isinstance(value, str):
            return f'<table:table-cell office:value-type="string"><text:p>{value}</text:p>'
        number = "" if np.isnan(value) else f' office:value-type="float" office:value="{value}"'
        return f"<table:table-cell{number}>"

    rows = "".join(
        f"<table:table-row>{'</table:table-cell>'.join([*map(cell, row), ''])}</table:table-row>"
        for row in [list(VOLES), *VOLES.to_numpy()]
    )
    with zipfile.ZipFile(tmp_path / "voles.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr("content.xml", f'<table:table table:name="Traps">{rows}</table:table>')
    check_voles(tmp_path / "voles.ods", sheet="traps")


def test_r_data_files(tmp_path):
    rdata = pytest.importorskip("rdata")
    rdata.write_rds(tmp_path / "voles.rds", VOLES, compression="xz")
    check_voles(tmp_path / "voles.rds")
    rdata.write_rda(tmp_path / "both.rda", {"voles": VOLES, "mice": VOLES * 2, "area": 3.5})
    with pytest.raises(PopjaxError, match="'voles', 'mice' could each"):
        read_census(tmp_path / "both.rda")
    check_voles(tmp_path / "both.rda", sheet="voles")
    (tmp_path / "cut.rds").write_bytes(gzip.compress(b"X\n\0\0\0\3 cut short"))
    with pytest.raises(PopjaxError, match="R file cannot be read"):
        read_census(tmp_path / "cut.rds")


def test_a_missing_library_is_named(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "rdata", None)
    with pytest.raises(PopjaxError, match=r"popjax\[formats\]"):
        read(b"RDX3\nX\n")
