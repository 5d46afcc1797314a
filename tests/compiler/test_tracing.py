"""Compiled code follows every change to what the user's code reads, and is reused otherwise."""

import random
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import popjax as pj
from popjax.compiler import tracing
from popjax.engine.job import make_job

world = types.SimpleNamespace()


@pytest.fixture(autouse=True)
def _fresh_world():
    world.K, world.table = 1.0, np.ones(3)
    world.spline, world.pick = CubicSpline([0, 1, 2], [1, 1, 1]), jnp.minimum


def change_world():
    world.K, world.spline, world.pick = 2.0, CubicSpline([0, 1, 2], [2, 2, 2]), jnp.maximum
    world.table.fill(2)


@pytest.fixture
def traces(monkeypatch):
    """The functions that have been traced whole."""
    seen, traced = [], tracing._traced
    monkeypatch.setattr(tracing, "_traced", lambda f, *rest: seen.append(f) or traced(f, *rest))
    return seen


def following(read):
    """A map whose next state is `read(N)`."""

    class Following(pj.Map):
        def initial_state(self):
            return {"N": 1.0}

        def step(self, state, t):
            return {"N": read(state["N"])}

    return Following()


def times_k(x):
    return world.K * x


jitted = jax.jit(times_k)


def loop_body(_, x):
    return world.K * x


READERS = {
    "number": times_k,
    "array": lambda x: jnp.mean(world.table * x),
    "spline": lambda x: float(world.spline(0.5)) * x,
    "function": lambda x: world.pick(x, 2.0),
    "jit": jitted,
    "loop": lambda x: jax.lax.fori_loop(0, 1, loop_body, x),
    "piecewise": lambda x: jnp.piecewise(x, [x > 0], [times_k, 0.0]),
    "callback": lambda x: jax.pure_callback(
        lambda x, k=world.K: np.asarray(k * x), x, x, vmap_method="expand_dims"
    ),
}


@pytest.mark.parametrize("reader", READERS)
def test_a_sweep_follows_a_change(reader):
    model = following(READERS[reader])
    assert pj.simulate(model, 1, dtype="float32").N[-1] == 1
    change_world()
    assert pj.simulate(model, 1, dtype="float32").N[-1] == 2


@pytest.mark.parametrize("reader", ["number", "array", "jit"])
def test_a_direct_call_and_a_measure_inside_a_function_follow_a_change(reader, float64):
    model = following(READERS[reader])

    def last(model):
        return {"last": world.K * pj.Orbit(0, 1)(model)["N"][-1]}

    assert last(model)["last"] == pj.sweep(model, {}, last)["last"] == 1
    change_world()
    assert last(model)["last"] == pj.sweep(model, {}, last)["last"] == 4


class Logistic(pj.Flow):
    r: float = pj.param(1.0)

    @property
    def capacity(self):
        return world.K

    def initial_state(self):
        return {"N": 0.5}

    def rates(self, state, t):
        return {"N": self.r * state["N"] * (1 - state["N"] / self.capacity)}


class Crowded(pj.AgeStructured):
    def mortality(self, age, t, totals):
        return totals["N"] / world.K

    def fertility(self, age, t, totals):
        return 1.0


class Grazer(pj.Physiological):
    def stages(self, i, env):
        return {"young": i["age"] - 1.0, "adult": None}

    def mortality(self, i, env, stage):
        return 0.5

    def fecundity(self, i, env, stage):
        return world.K


CASES = {
    "flow": lambda: (Logistic(), pj.Orbit(0, 1)),
    "age": lambda: (Crowded(), pj.Orbit(0, 1)),
    "physiological": lambda: (Grazer(), pj.Demography()),
    "noisy": lambda: (pj.Noisy(following(times_k), 0.1), pj.Orbit(0, 1)),
    "kernel": lambda: (
        pj.Dispersal(pj.models.Ricker(), pj.kernels.Custom(lambda d: jnp.exp(-d * world.K))),
        pj.Orbit(0, 1),
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_only_a_change_makes_a_family_trace_its_kernel_again(case, traces):
    model, measure = CASES[case]()
    job = make_job(model, {}, measure, None, None)

    def kernel():
        return type(job).kernel.func(job)

    first, traces[:] = kernel(), []
    assert kernel() is first
    assert not traces
    change_world()
    assert kernel() is not first


@pytest.mark.slow
def test_continuation_follows_a_change():
    for capacity in (1.0, 2.0):
        world.K = capacity
        branches = pj.continuation(Logistic(), "r", (1, 2))
        assert branches.N.max() == pytest.approx(capacity)


def test_observables_follow_a_change():
    class Named(pj.models.Ricker):
        def observe(self, state):
            return dict.fromkeys(world.names, state["N"])

    for world.names in ("ab", "ba", "c"):
        assert list(pj.simulate(Named(), 1).data_vars) == [*world.names, "status"]


def test_a_method_that_is_replaced_or_added_is_noticed(monkeypatch):
    model = following(times_k)
    assert pj.simulate(model, 1).N[-1] == 1
    monkeypatch.setattr(type(model), "observe", lambda self, s: {"N": 3 * s["N"]}, raising=False)
    assert pj.simulate(model, 1).N[-1] == 3


def test_a_rule_for_a_derivative_is_followed(float64):
    same = jax.custom_jvp(lambda x: x)
    same.defjvp(lambda x, dx: (x[0], world.K * dx[0]))
    model = following(same)
    assert pj.Lyapunov(0, 4)(model)["lyapunov"] == pytest.approx(0)
    change_world()
    assert pj.Lyapunov(0, 4)(model)["lyapunov"] == pytest.approx(np.log(2))


def test_a_model_that_encloses_a_traced_value_is_not_kept(float64):
    def last(k):
        return pj.Orbit(0, 2)(following(lambda x: k * x))["N"][-1]

    assert [jax.grad(last)(k) for k in (1.0, 3.0)] == [2, 6]


GENERATOR, OLD_GENERATOR = np.random.default_rng(0), np.random.RandomState(0)
DRAWS = {
    "numpy": lambda: np.random.normal(),
    "random": lambda: random.gauss(0, 1),
    "rare event": lambda: GENERATOR.random() < 1e-9,
    "legacy": OLD_GENERATOR.normal,
    "new generator": lambda: np.random.default_rng().poisson(1),
}


@pytest.mark.parametrize("draw", DRAWS)
def test_a_draw_in_a_step_is_refused(draw):
    for _ in range(2):
        with pytest.raises(pj.PopjaxError, match=r"Following.step draws from.*pj.Noisy"):
            pj.simulate(following(lambda x: x + DRAWS[draw]()), 3)


def test_a_draw_elsewhere_is_named():
    class Gusty(Logistic):
        def rates(self, state, t):
            return {"N": GENERATOR.normal() * state["N"]}

    class Scattered(pj.models.Ricker):
        def initial_state(self):
            return {"N": GENERATOR.uniform()}

    with pytest.raises(pj.PopjaxError, match=r"Gusty.rates draws"):
        pj.simulate(Gusty(), 1)
    with pytest.warns(pj.PopjaxWarning, match="every cell and replicate starts from the same"):
        pj.simulate(Scattered(), 1)
    with pytest.warns(pj.PopjaxWarning, match="every cell gets the same draw"):
        pj.sweep(pj.models.Ricker(), {}, lambda model: {"x": model.r * GENERATOR.normal()})


@pytest.mark.filterwarnings("error")
def test_seeded_constants_are_no_cause_for_alarm():
    def constant():
        np.random.seed(1)
        return np.random.normal() + np.random.RandomState(2).normal()

    result = pj.simulate(following(lambda x: x + constant()), 1)
    assert result.N[-1] == pytest.approx(1 + constant())
