import numpy as np
import pytest

import popjax as pj
from popjax.models import BatchCulture, MassAction


def test_one_collision_gives_logistic_growth_and_its_conservation_law():
    model = MassAction("A + x -> 1.5 x", 0.4, initial={"A": 9}, solver="tsit5")
    assert model.conservation_laws() == [{"A": 1, "x": 2}]
    run, K = pj.simulate(model, 5), 1 + 0.5 * 9
    np.testing.assert_allclose(run.x, K / (1 + (K - 1) * np.exp(-0.4 * K * run.time)), rtol=1e-8)
    np.testing.assert_allclose(run.A + 2 * run.x, 11, rtol=1e-14)


def test_deaths_give_the_batch_culture_and_no_law():
    model, state = MassAction(["A + N -> 2 N", "N ->"], [1, 0.01]), {"A": 3.0, "N": 0.7}
    assert model.conservation_laws() == []
    assert model.rates(state, 0) == pytest.approx(BatchCulture().rates(state, 0))


def test_an_enzyme_has_two_laws():
    model = MassAction(["E + S -> C", "C -> E + S", "C -> E + P"], [1, 2, 3])
    assert model.conservation_laws() == [{"E": 1, "C": 1}, {"S": 1, "C": 1, "P": 1}]


@pytest.mark.slow
def test_equilibrium_on_the_conserved_total():
    model = MassAction(["2 M -> D", "D -> M + M"], [1, 4], initial={"M": 4, "D": 0})
    found = pj.sweep(model, {}, pj.Equilibrium())
    assert [found.M, found.D, found.growth_rate] == pytest.approx([2, 1, -12])


@pytest.mark.parametrize(
    "text", ["A + B", "A <-> B", "A -> -1 B", "A -> B -> C", "->", "1e3 -> A", 3]
)
def test_unreadable_reactions(text):
    with pytest.raises(pj.PopjaxError, match="Cannot read"):
        MassAction([text])


def test_one_rate_constant_for_each_reaction():
    with pytest.raises(pj.PopjaxError, match="one rate constant for each"):
        MassAction(["A -> B", "B -> A"], [1, 2, 3])
