"""Flows step as far as their tolerance allows, and nothing is lost between the samples."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import popjax as pj
from popjax.models import Logistic, Malthus


class FoodChain(pj.Flow):
    """Hastings and Powell 1991."""

    b: float = 2.2
    d: float = 0.01

    def initial_state(self):
        return {"x": 0.8, "y": 0.2, "z": 9.0}

    def rates(self, state, t):
        x, y, z = state["x"], state["y"], state["z"]
        grazed, hunted = 5 * x * y / (1 + self.b * x), 0.1 * y * z / (1 + 2 * y)
        return {"x": x * (1 - x) - grazed, "y": grazed - hunted - 0.4 * y, "z": hunted - self.d * z}


def by_scipy(model, times):
    numbers = SimpleNamespace(b=model.b, d=model.d)  # a model's own methods are slow to call

    def rates(t, y):
        return list(FoodChain.rates(numbers, dict(zip("xyz", y, strict=True)), t).values())

    first = list(model.initial_state().values())
    options = {"rtol": 1e-13, "atol": 1e-20, "max_step": 2}
    return solve_ivp(rates, (0, times[-1]), first, "DOP853", times, **options).y


@pytest.mark.parametrize(
    ("solver", "every", "backend"),
    [
        ("dopri8", 1, "fused"),
        pytest.param("tsit5", None, "xla", marks=pytest.mark.slow),
    ],
)
def test_samples_between_steps_are_as_accurate_as_the_steps(solver, every, backend):
    # At b = 2 the orbit spirals in, and the steps grow until stability limits them.
    model, orbit = FoodChain(d=0.008, solver=solver), pj.Orbit(3, 997, every=every)
    found = pj.sweep(model, {"b": [2.0, 2.2]}, orbit, backend=backend)
    for b in found.b.values:
        expected = by_scipy(model.replace(b=b), found.time.values)
        np.testing.assert_allclose([found[x].sel(b=b) for x in "xyz"], expected, rtol=2e-8)


def test_a_chaotic_cell_does_not_depend_on_its_neighbours():
    b = np.linspace(2, 3.2, 16)
    one, other = (
        pj.sweep(FoodChain(), {"b": values}, pj.Orbit(2000, 50)).x.sel(b=3.2)
        for values in (b, [*(b[1:] + 3), 3.2])
    )
    np.testing.assert_array_equal(one, other)


@pytest.mark.slow
def test_the_cost_does_not_grow_as_dt_shrinks(float64):
    calls = []

    class Counted(Logistic):
        def rates(self, state, t):
            jax.debug.callback(lambda _: calls.append(1), state["N"])
            return super().rates(state, t)

    def evaluations(measure):
        calls.clear()
        jax.block_until_ready(measure(Counted(dt=0.001, solver="tsit5")))
        jax.effects_barrier()
        return len(calls)

    # Stopping at every dt would take 60,000.
    assert evaluations(pj.Orbit(9.999, 0.001)) < 1000
    assert evaluations(pj.Orbit(0, 10)) < 2000


@given(st.floats(-3, 1), st.floats(0, 200))
@example(0, 200)
def test_a_dying_population_keeps_its_relative_accuracy_and_its_sign(speed, rarity):
    r, first = -(10**speed), 10**-rarity
    run = pj.sweep(Malthus(r), {}, pj.Orbit(0, 300), {"N": first})
    exact = np.exp(np.log(first) + r * run.time.values)
    np.testing.assert_allclose(run.N[exact > 1e-220], exact[exact > 1e-220], rtol=1e-6)
    assert (run.N >= 0).all()
    assert (np.diff(run.N) <= 0).all()


class Chain(pj.Flow):
    """Twelve stages, of which all but the first start empty."""

    def initial_state(self):
        return np.eye(12)[0]

    def rates(self, state, t):
        return 0.05 * (jnp.pad(state[:-1], (1, 0)) - state)


def test_empty_stages_fill_without_going_negative():
    run = pj.simulate(Chain(), 400)
    assert (run.N >= 0).all()
    matrix = 0.05 * (np.eye(12, k=-1) - np.eye(12))
    exact = [expm(matrix * t)[:, 0] for t in run.time.values[50::79]]
    np.testing.assert_allclose(run.N[50::79], exact, rtol=1e-7)


def test_an_orbit_reaches_its_equilibrium_and_does_not_hover_round_it():
    found = pj.sweep(Logistic(K=7), {"r": [0.3, 1, 4]}, pj.Orbit(500, 100))
    np.testing.assert_allclose(found.N, 7, rtol=1e-13)


def pulse(x):
    return jnp.exp(-(((x - 70) / 0.05) ** 2)) / (0.05 * np.sqrt(np.pi))


def stocked(change, rate):
    """A flow whose N changes only by `change`, with a variable `age` that grows at `rate`."""

    class Stocked(pj.Flow):
        def initial_state(self):
            return {"N": 1.0, "age": 1.0}

        def rates(self, state, t):
            return {"N": change(state["age"], t), "age": rate(state["age"])}

    return Stocked(solver="tsit5")


@pytest.mark.parametrize(
    ("model", "gain"),
    [
        (stocked(lambda age, t: pulse(t), rate=lambda age: 0 * age), 1),
        (stocked(lambda age, t: pulse(age), rate=lambda age: 1.0), 1),
        (
            stocked(lambda age, t: 1.0 * (abs(age - 2) < 0.002), rate=lambda age: age / 100),
            100 * np.log(2.002 / 1.998),
        ),
    ],
    ids=["time", "clock", "switch"],
)
def test_no_step_passes_over_a_short_pulse(model, gain):
    for orbit in pj.Orbit(99.9, 0.1), pj.Orbit(0, 100):
        assert pj.sweep(model, {}, orbit).N[-1] == pytest.approx(1 + gain, rel=1e-6)


@pytest.mark.parametrize("forward", [pytest.param(False, marks=pytest.mark.slow), True])
def test_a_long_gap_between_censuses_does_not_pass_over_a_pulse(float64, forward):
    model = stocked(lambda age, t: pulse(t), rate=lambda age: 0 * age)
    field = model.capabilities().vector_field
    solve = field.solve_forward if forward else field.solve
    assert solve(model.initial_state(), 3.0, 97.0)["N"] == pytest.approx(2, rel=1e-6)


class Harvested(Malthus):
    def step(self, state, t):
        return {"N": 0.9 * super().step(state, t)["N"]}


def test_a_flow_with_its_own_step_takes_it_every_dt():
    model, rate = Harvested(1.0, solver="tsit5"), 1 + np.log(0.9) / 0.1
    found = pj.sweep(model, {}, [pj.Orbit(4, 4), pj.Lyapunov(4, 4)], {"N": 1.0})
    np.testing.assert_allclose(found.N, np.exp(rate * found.time), rtol=1e-7)
    assert found.lyapunov == pytest.approx(rate, rel=1e-6)


def test_max_steps_counts_the_steps_within_one_dt():
    found = pj.sweep(Logistic(max_steps=20), {"r": [30, 1e4]}, pj.Orbit(500, 1))
    assert list(found.status) == [0, pj.Status.NOT_CONVERGED]


def test_a_simulation_keeps_the_samples_before_a_blow_up():
    explosive = type("Explosive", (Malthus,), {"rates": lambda self, x, t: {"N": x["N"] ** 2}})
    with pytest.warns(pj.PopjaxWarning, match="overflow"):
        run = pj.simulate(explosive(), 30, {"N": 1 / 20.05})
    np.testing.assert_allclose(run.N[:201], 1 / (20.05 - run.time[:201]), rtol=1e-6)
    assert run.N[201:].isnull().all()


def test_lyapunov_over_a_long_run_neither_underflows_nor_is_held_up():
    found = pj.sweep(Logistic(), {"r": [0.01, 5, 2e4]}, pj.Lyapunov(0, 500), {"N": 10.0})
    np.testing.assert_allclose(found.lyapunov[:2], -found.r[:2], rtol=1e-8)
    assert found.lyapunov[2] < -700


def test_float32_keeps_time_in_a_long_transient():
    found = pj.sweep(Logistic(K=7), {"r": [1e-4, 300]}, pj.Orbit(2e4, 10), dtype="float32")
    exact = 7 / (1 + 6 * np.exp(-found.r * found.time))
    np.testing.assert_allclose(found.N, exact, rtol=1e-5)


@pytest.mark.slow
def test_a_tangent_that_does_not_exist_leaves_the_state_alone():
    def rates(self, state, t):
        return {"N": -jnp.sqrt(state["N"])}

    found = pj.sweep(type("Root", (Malthus,), {"rates": rates})(), {}, pj.Attractor(1, 9), {"N": 0})
    assert found.regime == pj.Regime.EXTINCT


@pytest.mark.slow
def test_second_derivatives_of_interpolated_samples(float64):
    times = np.arange(151) / 10

    def mean(K):
        return pj.Orbit(0, 15)(Logistic(2, K, solver="tsit5", initial={"N": 10.0}))["N"].mean()

    def exact(K):
        return (K / (1 + (K / 10 - 1) * jnp.exp(-2 * times))).mean()

    found, expected = (jax.jit(jax.hessian(f)) for f in (mean, exact))
    for K in (30.0, 10.0):  # at 10 the state rests, so its own steps resolve nothing
        np.testing.assert_allclose(found(K), expected(K), rtol=1e-6)


@pytest.mark.slow
def test_a_derivative_is_never_that_of_another_attractor():
    class Lorenz(pj.Flow):
        rho: float = 22.0

        def initial_state(self):
            return {"x": 1.0, "y": 5.0, "z": 10.0}

        def rates(self, s, t):
            x, y, z = s["x"], s["y"], s["z"]
            return {"x": 10 * (y - x), "y": x * (self.rho - z) - y, "z": x * y - 8 / 3 * z}

    def last(model):
        return {"x": pj.Orbit(1999, 1)(model)["x"][-1]}

    # After a spell of chaos the orbit settles at either sign of x = sqrt(8 (rho - 1) / 3).
    grid = {"rho": np.linspace(21.5, 22.5, 32)}
    x, slopes = (pj.sweep(Lorenz(), grid, m) for m in (last, pj.Sensitivity(last)))
    settled = (slopes.status == 0).values
    assert 0 < settled.sum() < 32
    np.testing.assert_allclose(slopes.x_sensitivity[settled, 0], 4 / 3 / x.x[settled], rtol=1e-5)


def test_convergence_gives_the_order_of_the_method_and_the_error_of_its_free_steps():
    class Decay(pj.Flow):
        def initial_state(self):
            return {"N": 1.0}

        def rates(self, state, t):
            return {"N": -(state["N"] ** 2)}

    model = Decay(solver="tsit5", rtol=1e-4, dt=0.1)
    study = pj.convergence(model, values=[0.1, 0.05], duration=4)
    run = pj.simulate(model, 4)
    assert study.order > 4.5 and study.error.max() < 1e-7
    true_error = np.abs(run.N - 1 / (1 + run.time)).max()
    np.testing.assert_allclose(study.solver_error, true_error, rtol=1e-3)
