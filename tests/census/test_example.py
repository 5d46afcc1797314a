"""The example census, and the picture of a census."""

import runpy
from pathlib import Path

import numpy as np

import popjax as pj


def test_the_example_is_what_its_script_makes_and_says_so():
    script = runpy.run_path(str(Path(__file__).parents[2] / "scripts" / "make_example_census.py"))
    text = pj.example_census().read_text(encoding="utf-8")
    assert text == script["census_text"]()
    assert text.startswith("# Simulated data")
    pairs = pj.read_census(pj.example_census()).match(["L", "P", "A"]).transitions()
    assert pairs.after.shape == (80, 3)
    assert (pairs.after > 0).all()


def test_the_picture_breaks_at_gaps_and_keeps_text_as_text(read):
    rows = "".join(f"{t},{label},{t + 1}\n" for label in ("$\\x$", "_b") for t in (0, 1, 2, 4, 5))
    axis = pj.plot(read("day,jar,$\\bad$\n" + rows))
    axis.figure.canvas.draw()
    np.testing.assert_array_equal(axis.lines[0].get_ydata(), [1, 2, 3, np.nan, 5, 6])
    assert len(axis.get_legend().get_texts()) == 2
    assert axis.get_xlabel() == "time (days)"
