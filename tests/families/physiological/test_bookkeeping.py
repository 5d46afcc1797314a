"""The operators of section 3, against closed forms and the consistency relations."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad

import popjax as pj

DT = 0.25
spans = st.integers(0, 60).map(lambda steps: steps * DT)
populations = st.lists(
    st.tuples(st.floats(0.6, 3), st.floats(0.1, 10)), min_size=1, max_size=4
).map(lambda rows: pj.Cohorts({"length": [row[0] for row in rows]}, [row[1] for row in rows]))


@pytest.fixture(scope="module")
def books():
    return pj.Bookkeeping(pj.models.Daphnia(), lambda t: {"R": 0.3 + 0.2 * np.sin(t)})


def moments(cohorts):
    length, adult = cohorts.state["length"], cohorts.stage == "adult"
    return [cohorts.number @ weight for weight in (length**0, length, length**3, adult)]


@given(spans, spans, spans, populations)
@pytest.mark.slow
def test_consistency_relations(books, t0, first, second, m):
    t, end = t0 + first, t0 + first + second
    # 3.2 and 3.4 for the first generation, then 3.7 and 3.8 for the whole clan.
    for develop, output in ((books.U0, books.K), (books.U, books.R)):
        between = develop(t, t0, m)
        assert moments(develop(end, t0, m)) == pytest.approx(
            moments(develop(end, t, between)), 1e-9
        )
        assert output(end, t0, m) == pytest.approx(output(t, t0, m) + output(end, t, between), 1e-9)


def test_one_life_in_constant_food():
    books, newborn = (
        pj.Bookkeeping(pj.models.Daphnia(), {"R": 0.164}),
        pj.Cohorts({"length": 0.6}, 1),
    )

    def length(age):
        return 1.75 - 1.15 * np.exp(-0.11 * age)

    survivor = books.U0(30, 0, newborn)
    assert survivor.total == pytest.approx(np.exp(-3))
    assert survivor.state["length"] == pytest.approx([length(30)])
    maturity = np.log(1.15 / 0.35) / 0.11
    offspring = quad(lambda age: 0.5 * length(age) ** 2 * np.exp(-0.1 * age), maturity, 30)[0]
    assert books.K(30, 0, newborn) == pytest.approx([offspring], rel=1e-6)


def test_generations_add_up_to_the_operators():
    model, food, m = pj.models.Daphnia(), {"R": 0.5}, pj.Cohorts({"length": [0.6, 2.0]}, [3, 1])
    result, books = (
        pj.generations(model, 25, m, environment=food, num=2),
        pj.Bookkeeping(model, food),
    )
    start, end = result.isel(time=0), result.isel(time=-1)
    assert start["juvenile"].values.tolist() == [3, 0, 0]
    assert end["N"][0] == pytest.approx(books.U0(25, 0, m).total)
    assert end["N"].sum() == pytest.approx(books.U(25, 0, m).total)
    assert end["births"][1] == pytest.approx(books.K(25, 0, m).item())
    assert end["births"].sum() == pytest.approx(books.R(25, 0, m).item())
    assert len(pj.plot(result).lines) == 4


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda b, m: b.U(1.1, 0, m), "whole number of steps"),
        (lambda b, m: b.U(0, 1, m), "t - t0"),
        (lambda b, m: b.U(1, 0, pj.Cohorts({"age": 1}, 1)), "length"),
        (lambda b, m: b.U(1, 0, pj.Cohorts({"length": 1}, 1, "adlt")), "Did you mean 'adult'"),
        (lambda b, m: pj.Cohorts({"length": [1, 2]}, [1, 2, 3]), "one length"),
        (lambda b, m: pj.Cohorts({"length": 1}, -1), "out of bounds"),
        (lambda b, m: pj.Bookkeeping(pj.models.LPA()), "Physiological"),
        (lambda b, m: pj.Bookkeeping(pj.models.Daphnia(), {"S": 1}).K(1, 0, m), "variable 'S'"),
        (lambda b, m: pj.Bookkeeping(pj.models.Daphnia(), {"R": -0.01}).K(1, 0, m), "negative"),
    ],
)
def test_bad_input(books, call, message):
    with pytest.raises(pj.PopjaxError, match=message):
        call(books, pj.Cohorts({"length": 2.0}, 1))
