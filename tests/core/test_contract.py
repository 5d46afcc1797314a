import math
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import popjax as pj
from popjax.models import LPA, Leslie, Matrix, Ricker


class Hassell(pj.Map):
    r: float = pj.param(20.0, low=0)
    beta: float = 5

    def initial_state(self):
        return {"N": 1}

    def step(self, state, t):
        return {"N": self.r * state["N"] / (1 + state["N"]) ** self.beta}


def with_step(function, start=None):
    class Custom(pj.Map):
        def initial_state(self):
            return {"N": 1.0} if start is None else start

        def step(self, state, t):
            return function(state, t)

    return Custom()


def test_using_popjax_changes_no_jax_setting():
    program = (
        "import jax; before = dict(jax.config.values); import popjax as pj;"
        "pj.simulate(pj.models.Ricker(), 2); assert dict(jax.config.values) == before"
    )
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0


def test_integers_become_real_and_nothing_is_rounded_to_float32():
    result = pj.simulate(Hassell(r=20.1), 1, initial={"N": 0.1})
    assert result.N[1] == pytest.approx(20.1 * 0.1 / 1.1**5, rel=1e-14)
    assert pj.simulate(Hassell(), 1).N[1] == 20 / 32
    assert pj.parameters(Hassell()) == {"r": 20.0, "beta": 5.0}


def test_the_step_sees_the_time_at_which_it_starts():
    seasons = jnp.array([2.0, 0.25, 3.0])
    model = with_step(lambda state, t: {"N": state["N"] * seasons[t % 3]})
    np.testing.assert_array_equal(pj.simulate(model, 4).N, [1, 2, 0.5, 1.5, 3])
    np.testing.assert_array_equal(pj.sweep(model, {}, pj.Orbit(2, 2)).N, [0.5, 1.5, 3])


def test_a_state_may_be_one_number_or_hold_vectors():
    assert list(pj.simulate(with_step(lambda x, t: 2 * x, 1.0), 2, {"N": 3}).N) == [3, 6, 12]
    model = with_step(lambda state, t: {"n": state["n"][::-1] / 2}, {"n": [1, 2]})
    result = pj.sweep(model, {"initial.n[1]": [4, 8]}, pj.Orbit(0, 1))
    np.testing.assert_array_equal(result.n.sel(time=1), [[2, 0.5], [4, 0.5]])


def test_grad_takes_a_whole_model(float64):
    slopes = jax.grad(lambda model: pj.Lyapunov(200, 200)(model)["lyapunov"])(Ricker(r=5))
    assert float(slopes.r) == pytest.approx(1 / (5 * (math.log(5) - 1)), rel=1e-9)


def test_replace_and_subclassing_keep_the_bounds():
    class Starved(LPA):
        mu_l: float = 0.9

    model = Leslie([0, 2], [0.5]).replace({"fertility[1]": 3, "initial.N1": 7})
    assert list(model.fertility) == [0, 3] and model.initial_state()["N1"] == 7
    for call in (lambda: LPA().replace(mu_a=2), lambda: Starved(mu_l=2)):
        with pytest.raises(pj.PopjaxError, match=r"out of bounds.*\[0, 1\]"):
            call()


def test_a_transformed_observable_is_not_set_wrongly():
    class Logged(Hassell):
        def observe(self, state):
            return {"N": jnp.exp(state["N"])}

    with pytest.raises(pj.PopjaxError, match="set_observables"):
        pj.simulate(Logged(), 1, {"N": 5})
    with pytest.raises(pj.PopjaxError, match="set_observables"):
        pj.sweep(Logged(), {"initial.N": [2, 3]}, pj.Orbit())


def test_a_field_derived_at_construction_is_not_left_stale():
    class Derived(pj.Map):
        mu: float = pj.param(0.5)
        survival: float = pj.param(0.0)

        def __post_init__(self):
            self.survival = math.exp(-self.mu)

        def initial_state(self):
            return {"N": 1.0}

        def step(self, state, t):
            return {"N": self.survival * state["N"]}

    with pytest.raises(pj.PopjaxError, match="property"):
        pj.sweep(Derived(), {"mu": [1, 2]}, pj.Orbit(0, 1))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: LPA(mu_aa=1), "Did you mean 'mu_a'"),
        (lambda: LPA(b=-1), r"LPA.b = -1 is out of bounds"),
        (lambda: LPA(b=math.nan), "is NaN"),
        (lambda: LPA(b=math.inf), "out of bounds"),
        (lambda: LPA(b="6"), "must be a number"),
        (lambda: pj.simulate(LPA(b=[1, 2]), 3), "one number"),
        (lambda: Matrix(), "missing"),
        (lambda: pj.Lyapunov(transeint=5), "Did you mean 'transient'"),
        (lambda: pj.Lyapunov(duration=0), "greater than 0"),
        (lambda: pj.simulate(LPA, 3), r"Call it"),
        (lambda: pj.simulate(LPA(), 2.5), "whole number of steps"),
        (lambda: pj.simulate(LPA(), 3, {"l": 1}), "Did you mean 'L'"),
        (lambda: pj.simulate(LPA(), 3, {"L": -1}), "out of bounds"),
        (lambda: pj.simulate(LPA(), 3, dtype="float16"), "not supported"),
        (lambda: pj.simulate(with_step(lambda s, t: {"N": jnp.ones(2)}), 3), "changes the shape"),
        (lambda: pj.simulate(with_step(lambda s, t: {"M": s["N"]}), 3), "changes the shape"),
        (lambda: pj.simulate(with_step(lambda s, t: None), 3), "changes the shape"),
        (lambda: pj.simulate(with_step(lambda s, t: {"N": s["n"]}), 3), "Did you mean 'N'"),
        (lambda: pj.simulate(with_step(lambda s, t: {"N": np.exp(s["N"])}), 3), "jax.numpy"),
        (lambda: pj.simulate(with_step(lambda s, t: {"N": max(s["N"], 0)}), 3), "jnp.where"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(pj.PopjaxError, match=message):
        call()


def test_a_misspelt_model_gets_the_nearest_name():
    with pytest.raises(AttributeError, match="Did you mean 'Ricker'"):
        pj.models.Riker  # noqa: B018


def test_a_direct_call_is_compiled_once_but_follows_outer_values(monkeypatch):
    share = 0.5

    def step(state, t):
        return {"N": share * state["N"]}

    model = with_step(step)
    assert pj.Orbit(0, 1)(model)["N"][1] == 0.5
    with monkeypatch.context() as patch:
        patch.setattr("popjax.compiler.tracing._jitted", None)
        assert pj.Orbit(0, 1)(model)["N"][1] == 0.5
    share = 0.25
    assert pj.Orbit(0, 1)(model)["N"][1] == 0.25
