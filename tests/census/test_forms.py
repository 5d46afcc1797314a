"""One census, saved in many ways, always reads the same."""

import datetime
import io
import random
import subprocess
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from popjax.census import read_census

HEADER = ["Week", "L", "P", "A", "Replicate"]
WEEKS = [0, 2, 4, 6, 8]
COUNTS = {
    "A": [[250, 5, 100], [1310, 198, 96], [41, 1020, 187], [920, 33, 402], [12, 731, 365]],
    "B": [[250, 5, 100], [2204, 211, 91], [17, 1745, 170], [655, 14, 590], [38, 512, 520]],
}
ROWS = [[t, *row, label] for label in COUNTS for t, row in zip(WEEKS, COUNTS[label], strict=True)]
FRAME = pd.DataFrame(ROWS, columns=HEADER)
LONG = FRAME.melt(["Week", "Replicate"], var_name="Stage", value_name="Count")
ACROSS = LONG.pivot(index=["Replicate", "Stage"], columns="Week", values="Count")
SIDE_BY_SIDE = [[t, *a, *b] for t, a, b in zip(WEEKS, *COUNTS.values(), strict=True)]


def table(header=HEADER, rows=ROWS, separator=",", cell=str):
    lines = [separator.join(header), *(separator.join(map(cell, row)) for row in rows)]
    return "\n".join(lines) + "\n"


def numbers(form):
    return lambda x: x if isinstance(x, str) else form(x)


def check(census, interval=2):
    observations = census.match(["L", "P", "A"])
    assert observations.names == ("L", "P", "A")
    assert observations.interval == interval
    assert [series.label[-1].upper() for series in observations.replicates] == list(COUNTS)
    for series, counts in zip(observations.replicates, COUNTS.values(), strict=True):
        np.testing.assert_array_equal(series.counts, counts)
        np.testing.assert_array_equal(series.steps, range(5))


CLEAN = table()
HEAD, BODY = CLEAN.split("\n", 1)
FORMS = {
    "clean": CLEAN,
    "mark": CLEAN.encode("utf-8-sig"),
    "utf-16": table(separator="\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "code page": ("Käfer, gezählt\n" + CLEAN).encode("cp1252"),
    "old Mac": CLEAN.replace("\n", "\r"),
    "Windows": CLEAN.replace("\n", "\r\n"),
    "spaces": table(separator="   "),
    "aligning tabs": table(separator="\t").replace("\t5\t", "\t\t5\t"),
    "padded": table(separator=" , "),
    "quoted": table(cell=lambda x: f'"{x}"'),
    "declared": "sep=;\n" + table(separator=";"),
    "decimal commas": table(separator=";", cell=numbers(lambda x: f"{x},0")),
    "spaced decimal commas": table(separator=" ", cell=numbers(lambda x: f"{x},00")),
    "thousands commas": table(cell=numbers(lambda x: f'"{x:,}"')),
    "thousands commas, tabs": table(separator="\t", cell=numbers(lambda x: f"{x:,}")),
    "thousands points": table(separator=";", cell=numbers(lambda x: f"{x:,}".replace(",", "."))),
    "thousands spaces": table(cell=numbers(lambda x: f"{x:,}".replace(",", "\u202f"))),
    "exponents": table(cell=numbers(lambda x: f"{x:.4E}")),
    "lower case": CLEAN.lower(),
    "mixed-case labels": CLEAN.replace("96,A", "96,a"),
    "words": table(["Time (weeks)", "No. of larvae", "PUPAE", "live_adults", "Jar ID"]),
    "German": table(["Woche", "Larven", "Puppen", "Adulte", "Kultur"]),
    "unknown label name": table([*HEADER[:4], "Box"]),
    "comments": f'# a "note\n# 1, 2, 3\n{HEAD}\n#3,1,1,1,A\n{BODY}# end\n',
    "trailing comment": CLEAN.replace("96,A", "96,A  # counted twice"),
    "commented header": "# beetles\n# " + table(separator=" "),
    "title": "Flour beetles, 2024\n\nDate,2024-05-01\nTemperature,29\n,,,,\n" + CLEAN,
    "spaced title": "Counts of four jars by week in 2024\n" + table(separator=" "),
    "units": f"{HEAD}\nweeks,count,count,count,-\n{BODY}",
    "groups": "When,Counts,,,Where\n" + CLEAN,
    "empty rows": CLEAN.replace("\n4,", "\n,,,,\n  \n4,"),
    "header again": table(rows=ROWS[:5]) + "\nSecond jar\n" + table(rows=ROWS[5:]),
    "section headings": "".join(
        f"Jar {label}\n" + table(HEADER[:4], [row[:4] for row in ROWS if row[4] == label])
        for label in COUNTS
    ),
    "settings above": "Temp,29,70,3,1\n" + table(HEADER[::-1], [row[::-1] for row in ROWS]),
    "footer": CLEAN + "Total,5947,4474,2621,\n\nCounted by eye, in 2024\n",
    "mean rows": table(rows=[*ROWS, *([t, 1, 2, 3, "Mean"] for t in WEEKS)]),
    "reversed": table(HEADER[::-1], [row[::-1] for row in ROWS[::-1]]),
    "row index": FRAME.to_csv(),
    "R row names": table(rows=[[n + 1, *row] for n, row in enumerate(ROWS)], separator=" "),
    "markdown": "```\n" + table(rows=[["---"] * 5, *ROWS], separator=" | ") + "```\n",
    "extras": FRAME.assign(
        L_lag=FRAME.L.shift(), Temp=-3.5, id=range(10), Notes='ok, "2"\nx', **{"Dead adults": 1}
    ).to_csv(index=False),
    "dates too": FRAME.assign(Date=pd.to_datetime(FRAME.Week * 7, unit="D")).to_csv(index=False),
    "week in cells": table(rows=[[f"week {row[0]}", *row[1:]] for row in ROWS]),
    "labels once": table(rows=[[*row[:4], "" if row[0] else row[4]] for row in ROWS]),
    "no header": BODY,
    "long": LONG.to_csv(index=False),
    "long, in words": LONG.replace({"Stage": {"L": "Larvae", "P": "pupa", "A": "ADULTS"}})
    .rename(columns={"Stage": "what", "Count": "beetles"})
    .to_csv(index=False),
    "times across": ACROSS.to_csv(),
    "named times across": ACROSS.add_prefix("week ").to_csv(),
    "side by side": table(["Week", "L_A", "P_A", "A_A", "L_B", "P_B", "A_B"], SIDE_BY_SIDE),
    "two-row header": ",Jar A,,,Jar B,,\n" + table(["Week", *"LPALPA"], SIDE_BY_SIDE),
}


@pytest.mark.parametrize("form", FORMS)
def test_text_forms(read, form):
    check(read(FORMS[form]))


def test_a_hash_may_begin_a_label(read):
    census = read("jar,t,N\n#1,0,5\n#1,1,6\n#2,0,7\n#2,1,8\n")
    assert [series.label for series in census.replicates] == ["#1", "#2"]


@pytest.mark.parametrize(
    "frame",
    [
        FRAME,
        FRAME.sample(frac=1, random_state=0),
        FRAME.set_index(["Replicate", "Week"]),
        FRAME.astype({"L": "Int64", "P": str, "Replicate": "category"}),
        FRAME.pivot(index="Week", columns="Replicate"),
        FRAME.set_index(["Replicate", "Week"]).to_xarray(),
        pd.DataFrame(ROWS),
        LONG,
        ACROSS,
        FRAME.to_dict("list"),
        io.StringIO(CLEAN),
    ],
)
def test_tables_in_memory(frame):
    check(read_census(frame))


@pytest.mark.parametrize(
    "form",
    ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%d-%b-%y", "%B %d, %Y", "%Y%m%d", "%F 09:%d"],
)
def test_dates(read, form):
    start = datetime.date(1999, 12, 3)
    rows = [[(start + datetime.timedelta(weeks=r[0])).strftime(form), *r[1:]] for r in ROWS]
    census = read(table(["Date", *HEADER[1:]], rows, ";"))
    check(census, interval=14)
    assert census.unit == "day"
    assert "Time 0 is 1999-12-03" in census.report


def test_workbook_with_notes_in_other_sheets(tmp_path):
    book = openpyxl.Workbook()
    for row in (["Kept at", 29], ["Humidity", 70], ["Started", datetime.date(2024, 1, 1)]):
        book.active.append(row)
    log, sheet = book.create_sheet("Incubator"), book.create_sheet("Counts")
    for row in (["Day", "Temperature"], [0, 29.1], [7, 28.7], [14, 29.4]):
        log.append(row)
    for row in (["Beetles"], [], [None, "Date", *HEADER[1:]]):
        sheet.append(row)
    for week, *rest in ROWS:
        sheet.append([None, datetime.date(2024, 1, 1) + datetime.timedelta(weeks=week), *rest])
    sheet.merge_cells("F4:F8")
    sheet.merge_cells("F9:F13")
    book.save(tmp_path / "book.xlsx")
    census = read_census(tmp_path / "book.xlsx")
    check(census, interval=14)
    assert census.source == "book.xlsx, sheet 'Counts'"


@given(st.integers(0, 10**6), st.sampled_from(",;\t "), st.booleans())
def test_the_order_of_rows_and_columns_is_immaterial(seed, separator, long):
    frame = (LONG if long else FRAME).sample(frac=1, random_state=seed)
    order = random.Random(seed).sample(list(frame), frame.shape[1])
    check(read_census(io.StringIO(frame[order].to_csv(index=False, sep=separator))))


def test_a_census_survives_its_own_table():
    check(read_census(read_census(LONG).to_dataframe()))


def test_the_real_files_need_no_options(shared_data):
    beetles = read_census(shared_data / "tribolium_desharnais.csv").match(["L", "P", "A"])
    table = pd.read_csv(shared_data / "tribolium_desharnais.csv").dropna()
    pairs = beetles.transitions()
    np.testing.assert_array_equal(pairs.before, table[["L_lag", "P_lag", "A_lag"]])
    np.testing.assert_array_equal(pairs.after, table[["L", "P", "A"]])
    assert (beetles.interval, beetles.unit) == (2, "week")

    pelts = read_census(shared_data / "lynx_hare.txt").match(["prey", "predator"])
    table = np.loadtxt(shared_data / "lynx_hare.txt")
    np.testing.assert_array_equal(pelts.replicates[0].counts, table[:, 1:])
    assert "taken in the model's order" in pelts.report

    flies = read_census(shared_data / "blowflies.csv").match(["N"])
    table = pd.read_csv(shared_data / "blowflies.csv", sep=";")
    for series, (_, rows) in zip(flies.replicates, table.groupby("set"), strict=True):
        np.testing.assert_array_equal(np.c_[series.times, series.counts], rows[["day", "count"]])
    assert (flies.interval, flies.unit) == (1, "day")
    assert "Give interval=2" in flies.report


def test_reading_does_not_import_jax():
    code = "import sys, popjax.census; sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
