"""A guess at which entries are births gives the right R0, or says that it may not."""

import jax
import numpy as np
import pytest

import popjax as pj
from popjax.models import Matrix


def next_generation(births, losses):
    return np.abs(np.linalg.eigvals(births @ np.linalg.inv(losses))).max()


SURVIVAL = np.array([[0.2, 0, 0], [0.1, 0.4, 0], [0, 0.3, 0.7]])


def test_seedlings_beside_a_seed_bank_are_not_taken_for_survival():
    births = np.array([[0, 0, 5.0], [0, 0, 0.6], [0, 0, 0]])
    plant, over = Matrix(SURVIVAL + births), {"matrix[1, 2]": [0, 0.6]}
    with pytest.warns(pj.PopjaxWarning, match=r"R0 is NaN.*fertility=\["):
        guessed = pj.sweep(plant, over, pj.Demography())
    assert list(guessed.status) == [0, 0] and np.isfinite(guessed["lambda"]).all()
    assert list(guessed.R0.isnull()) == list(guessed.generation_time.isnull()) == [False, True]
    with pytest.warns(pj.PopjaxWarning, match=r"entry \(1, 2\)"):
        pj.sweep(plant, {"matrix[1, 2]": [0, 0.1]}, pj.Demography())
    named = pj.sweep(plant, over, pj.Demography(fertility=[(0, 2), (1, 2)]))
    assert float(named.R0[1]) == pytest.approx(next_generation(births, np.eye(3) - SURVIVAL))


class SEIR(pj.Flow):
    beta: float = 0.6
    early: float = 0.0  # transmission before symptoms
    lifespan: float = 1e4
    inflow: float = 0.1
    solver: str = "tsit5"

    def initial_state(self):
        return {"S": 900.0, "E": 0.0, "I": 1.0}

    def rates(self, state, t):
        S, E, I = state["S"], state["E"], state["I"]  # noqa: E741
        new = (self.beta * I + self.early * E) * S / 1000
        return {
            "S": self.inflow - new - S / self.lifespan,
            "E": new - (0.2 + 1 / self.lifespan) * E,
            "I": 0.2 * E - (0.25 + 1 / self.lifespan) * I,
        }


@pytest.mark.slow
def test_infections_hidden_in_a_diagonal_entry_are_noticed(float64):
    infected, losses = ["E", "I"], np.array([[0.2001, 0], [-0.2, 0.2501]])
    plain = next_generation(np.array([[0, 0.6], [0, 0]]), losses)
    assert float(pj.sweep(SEIR(), {}, pj.Demography(population=infected)).R0) == pytest.approx(
        plain
    )
    with pytest.warns(pj.PopjaxWarning, match="both births and survival"):
        pj.sweep(SEIR(early=5e-5), {}, pj.Demography(population=infected))
    named = pj.Demography(population=infected, fertility=["beta", "early"])
    R0, slopes = jax.jit(jax.value_and_grad(lambda model: named(model)["R0"]))(SEIR(early=0.1))
    assert pytest.approx(next_generation(np.array([[0.1, 0.6], [0, 0]]), losses)) == R0
    assert slopes.inflow == pytest.approx(float(R0) / 0.1, rel=1e-6)


class DailySIR(pj.Map):
    beta: float = 0.5

    def initial_state(self):
        return {"S": 0.8, "I": 0.01}

    def step(self, state, t):
        new = self.beta * state["S"] * state["I"]
        return {"S": state["S"] - new, "I": 0.75 * state["I"] + new}


def test_an_epidemic_in_discrete_time_does_not_pass_off_its_growth_factor_as_r0(float64):
    with pytest.warns(pj.PopjaxWarning, match="both births and survival"):
        pj.Demography(population="I")(DailySIR())
    named = pj.sweep(DailySIR(), {}, pj.Demography(population="I", fertility="beta"))
    assert float(named.R0) == pytest.approx(0.5 * 0.8 / 0.25)
