"""Feedback through the environment, against models that other methods can solve."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import popjax as pj


class Mixed(pj.Physiological):
    """All three kinds of environment, with rates that reduce the population to an ODE."""

    crowding: float = 0.1
    offset: float = 0.0

    def mortality(self, i, env, stage):
        return 0.5 + self.crowding * env["stress"]

    def fecundity(self, i, env, stage):
        return env["S"] * env["light"]

    def state_at_birth(self, env):
        return {"size": 1.0}

    def growth(self, i, env, stage):
        return {"size": 0}

    def impact(self, i, env, stage):
        return {"intake": 0.2 * env["S"]}

    def initial_environment(self):
        return {"S": 1.0, "stress": 0.0}

    def feedback(self, env, totals):
        return {"S": env["S"] * (1 - env["S"] / 2) - totals["intake"]}

    def balance(self, env, totals):
        return {
            "stress": totals["N"] / (1 + jnp.abs(env["stress"]))
            + self.offset * (1 + env["stress"] ** 2)
        }

    def forcing(self, t):
        return {"light": 1 + 0.5 * jnp.sin(t)}


def mixed_exactly(crowding=0.1):
    def rates(t, y):
        S, N = y
        stress = np.sqrt(0.25 + N) - 0.5
        return S * (1 - S / 2 - 0.2 * N), N * (S * (1 + 0.5 * np.sin(t)) - 0.5 - crowding * stress)

    return solve_ivp(rates, (0, 10), [1, 1], rtol=1e-11, atol=1e-12).y[:, -1]


def test_mixed_environment_and_one_that_cannot_be_solved():
    run = pj.simulate(Mixed(dt=0.05, cohorts=4), 10)
    assert [run["S"][-1], run["N"][-1]] == pytest.approx(mixed_exactly(), rel=1e-3)
    assert run["stress"].values == pytest.approx(np.sqrt(0.25 + run["N"].values) - 0.5)
    assert run["light"].values == pytest.approx(1 + 0.5 * np.sin(run["time"].values))
    with pytest.warns(pj.PopjaxWarning, match="not-converged"):
        pj.simulate(Mixed(offset=5.0, dt=0.05, cohorts=4), 10)


@pytest.mark.slow
def test_gradient_through_thresholds_and_the_environment(float64):
    def final(lj):
        model = pj.models.Daphnia(lj=lj, dt=0.5, cohorts=64)
        return pj.Orbit(29, 1, every=1)(model)["adult"][-1]

    both = jax.jit(jax.value_and_grad(final))
    change = (both(1.4 + 1e-6)[0] - both(1.4 - 1e-6)[0]) / 2e-6
    assert both(1.4)[1] == pytest.approx(float(change), rel=1e-5)


class Beetles(pj.Physiological):
    """The cLPA model."""

    v_a: float = 0.06

    def stages(self, i, env):
        return {"L": i["age"] - 14, "P": i["age"] - 28, "A": None}

    def mortality(self, i, env, stage):
        return {"L": 0.022, "P": 0.00029 * env["A"], "A": self.v_a}[stage]

    def fecundity(self, i, env, stage):
        return 10 * jnp.exp(-4 * 0.0025 * env["A"]) if stage == "A" else 0

    def initial_environment(self):
        return {"A": 100.0}

    def balance(self, env, totals):
        return {"A": totals["A"]}


@pytest.mark.slow
def test_an_age_structured_model_agrees_with_its_own_family():
    over = {"v_a": [0.02, 0.06, 0.3]}
    ours, theirs = (
        pj.sweep(m, over, pj.Equilibrium()) for m in (Beetles(), pj.models.ContinuousLPA())
    )
    for name in ("L", "P", "A", "growth_rate", "frequency"):
        assert ours[name].values == pytest.approx(theirs[name].values, rel=1e-5)
    run = pj.simulate(Beetles(dt=0.25), 100, {"L": 0, "A": 100})
    assert run["A"][-1] == pytest.approx(550.653, rel=1e-3)
