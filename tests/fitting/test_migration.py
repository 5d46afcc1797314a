import numpy as np
import pandas as pd
import pytest

import popjax as pj
from popjax.models import Malthus, Portugal

LEAVING = np.array([5e4, 1e5, 0, -2e5, 3e4])


def census():
    """A made-up population that follows the model, but for the people who leave."""
    rows = [(1960, 2e5, 8.6e6)]
    for leaving in LEAVING:
        year, B, N = rows[-1]
        e = 0.00979232 + 5.65086e6 / (3.93899e8 + (year - 1945) ** 5.63644)
        beta = 1 - 0.09058 * np.exp(-0.06355 * (year - 1960))
        rows.append((year + 1, e * N, beta * B + 0.9891 * N - leaving))
    return pd.DataFrame(rows, columns=["year", "B", "N"])


def test_the_balance_recovers_who_left():
    found = pj.migration_balance(Portugal(), census())
    assert list(found.time) == list(range(1961, 1966))
    np.testing.assert_allclose(found.emigration, LEAVING, atol=1e-6)
    np.testing.assert_allclose(found.B_emigration, 0, atol=1e-6)
    np.testing.assert_allclose(
        [bar.get_height() for bar in pj.plot(found).patches], found.emigration
    )


def test_no_balance_bridges_a_gap():
    found = pj.migration_balance(Portugal(), pj.read_census(census().drop(index=2)))
    assert list(found.time) == [1961, 1964, 1965]
    np.testing.assert_allclose(found.emigration, LEAVING[[0, 3, 4]], atol=1e-6)


def test_a_class_that_was_not_counted_is_refused():
    with pytest.raises(pj.PopjaxError, match="part of the state"):
        pj.migration_balance(Portugal(), census()[["year", "N"]])


@pytest.mark.slow
def test_a_flow_with_replicates():
    table = pd.DataFrame({"site": list("aabb"), "time": [0, 5, 0, 5], "N": [10, 12, 20, 40]})
    found = pj.migration_balance(
        Malthus(0.1, solver="tsit5"), pj.read_census(table, replicate="site")
    )
    np.testing.assert_allclose(found.emigration[:, 0], np.exp(0.5) * np.array([10, 20]) - [12, 40])
