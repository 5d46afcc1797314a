"""Intervals, gaps and replicates: nothing is joined that was not one step apart."""

import numpy as np
import pandas as pd
import pytest

from popjax.census import read_census
from popjax.core.errors import PopjaxError, PopjaxWarning


def series(times, name="time", **options):
    return read_census({name: times, "N": np.arange(len(times)) + 1}, **options).match(["N"])


@pytest.mark.parametrize(
    ("times", "interval", "unit", "steps"),
    [
        ([0, 2, 6, 10, 12, 16], 2, None, [0, 1, 3, 5, 6, 8]),
        ([0, 0.1, 0.2, 0.3, 0.5], 0.1, None, [0, 1, 2, 3, 5]),
        ([1990, 1990.083, 1990.167, 1990.25], 1 / 12, None, [0, 1, 2, 3]),
        ([0, 4, 8, 12, 13, 16, 20, 24, 28, 32, 36, 40], 4, None, [0, 1, 2, 3, 3.25, *range(4, 11)]),
        (pd.date_range("2023-12-31", periods=5, freq="ME"), 1, "month", range(5)),
        (["2023-11", "2023-12", "2024-01", "2024-03"], 1, "month", [0, 1, 2, 4]),
        (pd.date_range("2024-01-01", periods=4, freq="28D"), 28, "day", range(4)),
        (pd.date_range("2024-01-01", periods=30, freq="30D"), 30, "day", range(30)),
        (pd.date_range("2024-01-01", periods=6, freq="12h"), 0.5, "day", range(6)),
        (pd.date_range("2024-01-01", periods=6, freq="36h"), 1.5, "day", range(6)),
        (pd.date_range("2024-03-20", periods=4, freq="7D", tz="Europe/Oslo"), 7, "day", range(4)),
        (["2019-05-03", "2020-05-21", "2021-04-28", "2023-05-10"], 1, "year", [0, 1, 2, 4]),
        (["1999/00", "2000/01", "2001/02"], 1, "year", range(3)),
        (pd.to_timedelta([0, 7, 21], unit="D"), 7, "day", [0, 1, 3]),
    ],
)
def test_the_interval(times, interval, unit, steps):
    observations = series(times)
    assert (observations.interval, observations.unit) == (pytest.approx(interval), unit)
    np.testing.assert_array_equal(observations.replicates[0].steps, steps)


def test_dates_in_parts_and_as_serial_numbers(read):
    census = read("Year,Month,N\n2023,Nov,1\n2023,Dec,2\n2024,Jan,3\n")
    assert (census.unit, list(census.replicates[0].times)) == ("month", [0, 1, 2])
    assert "Time 0 is 2024-01-01" in series([45292, 45306, 45320], "Date").report


def test_gaps_and_replicates_are_never_bridged(read):
    rows = "0,1,a\n1,2,a\n3,3,a\n4,NA,a\n5,5,a\n6,6,a\n7,7,b\n8,8,b\n"
    observations = read("t,N,experiment\n" + rows).match(["N"])
    pairs = observations.transitions()
    assert np.c_[pairs.before, pairs.after].tolist() == [[1, 2], [5, 6], [7, 8]]
    filled = observations.regular().replicates[0].counts[:, 0]
    np.testing.assert_array_equal(filled, [1, 2, np.nan, 3, np.nan, 5, 6])
    assert "Skipped censuses, which are not bridged: 2" in observations.report


def test_a_late_census_is_put_on_schedule_only_if_asked():
    times = [0, 14, 29, 42, 56]
    assert len(series(times).transitions().time) == 2
    with pytest.raises(PopjaxError, match="time 29"):
        series([0, 14, 29, 43, 57]).regular()
    asked = series(times, interval=14)
    assert len(asked.transitions().time) == 4
    assert list(asked.replicates[0].times) == times


def test_a_longer_interval_thins_the_censuses():
    observations = series(range(21), interval=10)
    pairs = observations.transitions()
    assert (pairs.after - pairs.before == 10).all()
    with pytest.warns(PopjaxWarning, match="left out"):
        assert observations.regular().replicates[0].counts.tolist() == [[1], [11], [21]]


def test_replicates_are_told_apart_across_treatments():
    rows = [(t, j, d, 10 * t + j) for d in ("low", "high") for j in (2, 10) for t in range(3)]
    census = read_census(pd.DataFrame(rows, columns=["day", "jar", "Treatment", "count"]))
    assert [(r.label, r.treatment) for r in census.replicates] == [
        ("high/2", "high"),
        ("high/10", "high"),
        ("low/2", "low"),
        ("low/10", "low"),
    ]


def test_a_label_that_comes_and_goes_does_not_split_a_series(read):
    census = read(
        "t,N,condition,site\n" + "".join(f"{t},5,{'ab'[t % 2]},{t % 3}\n" for t in range(9))
    )
    assert len(census.replicates) == 1


def test_series_that_follow_one_another_are_kept_apart_whatever_their_column_is_called(read):
    census = read("t,N,Box\n" + "".join(f"{t},5,{'ab'[t // 3]}\n" for t in range(6)))
    assert len(census.match(["N"]).transitions().time) == 4
