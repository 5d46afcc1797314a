import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import popjax as pj
from popjax.models import Logistic, LotkaVolterra, Mutualism, PreyPredator

Status = pj.Status


def logistic(r, K, start, t):
    return K / (1 + (K / start - 1) * np.exp(-r * t))


@given(st.floats(-3, 4), st.floats(-12, 12), st.floats(-30, 1))
@example(2, -12, 1)
def test_accuracy_does_not_depend_on_the_scale_of_time_or_density(speed, size, rarity):
    r, K = 10**speed, 10**size
    run = pj.sweep(Logistic(r, K), {}, pj.Orbit(0, 1.2), {"N": K * 10**rarity})
    np.testing.assert_allclose(run.N, logistic(r, K, K * 10**rarity, run.time), rtol=1e-7)


def test_any_duration():
    run = pj.simulate(Logistic(solver="tsit5"), np.pi)
    assert run.time[-1] == pytest.approx(np.pi)
    np.testing.assert_allclose(run.N, logistic(1, 10, 1, run.time), rtol=1e-8)


def test_lotka_volterra_conserves_h_and_has_the_means_of_its_fixed_point():
    model = LotkaVolterra(c1=0.5, c2=0.25, r_x=1.5, r_y=0.7, dt=0.05)
    for start in (300.0, 2.0):  # from the first the prey falls to 1e-30 and recovers
        run = pj.simulate(model, 2000, {"x": start})
        x, y = run.x.values, run.y.values
        H = model.r_y * (np.log(x) - model.c2 * x) + model.r_x * (np.log(y) - model.c1 * y)
        np.testing.assert_allclose(H, H[0], rtol=1e-7)
    rises = np.flatnonzero((x[:-1] < 4) & (x[1:] >= 4))
    cycles = slice(rises[0], rises[-1])
    assert [x[cycles].mean(), y[cycles].mean()] == pytest.approx([4, 2], rel=1e-4)


class Awkward(pj.Flow):
    """One equation at a time, chosen by `case`."""

    case: float = 0.0
    solver = "tsit5"

    def initial_state(self):
        return {"x": 1}

    def rates(self, state, t):
        x = state["x"]
        equations = [
            1 - jnp.exp(x),  # near 0 its rate is mostly rounding error
            jnp.where(t < 0.33, 1.0, 0.0),
            jnp.cos(40 * t),
            x**2,
            jnp.exp(x),
            50 * x,
            -1 / x,
            jnp.sqrt(2 - t),
            -1e9 * (x - jnp.cos(t)),
        ]
        return {"x": jnp.stack(equations)[self.case.astype(int)]}


@pytest.mark.slow
def test_hard_equations_are_solved_or_fail_for_the_right_reason():
    found = pj.sweep(Awkward(), {"case": np.arange(9)}, pj.Orbit(49, 1))
    assert list(found.status) == [0] * 3 + [Status.OVERFLOW] * 3 + [Status.NOT_CONVERGED] * 3
    np.testing.assert_allclose(found.x[:3, -1], [0, 1.33, 1 + np.sin(2000) / 40], atol=1e-6)
    assert found.x[3:].isnull().all()


@pytest.mark.slow
def test_the_same_in_float32():
    found = pj.sweep(Awkward(), {"case": np.arange(9)}, pj.Orbit(4, 1), dtype="float32")
    assert list(found.status) == [0] * 3 + [Status.OVERFLOW] * 3 + [Status.NOT_CONVERGED] * 3
    exact = [-np.log(1 - (1 - 1 / np.e) * np.exp(-5)), 1.33, 1 + np.sin(200) / 40]
    np.testing.assert_allclose(found.x[:3, -1], exact, rtol=3e-4)


class Robertson(pj.Flow):
    k: float = 3e7

    def initial_state(self):
        return {"a": 1.0, "b": 0.0, "c": 0.0}

    def rates(self, state, t):
        a, b, c = state["a"], state["b"], state["c"]
        slow, fast = 0.04 * a - 1e4 * b * c, self.k * b**2
        return {"a": -slow, "b": slow - fast, "c": fast}


@pytest.mark.slow
def test_the_stiff_solver_and_its_derivative():
    def reference(k):
        def rates(t, y):
            return list(Robertson(k).rates(dict(zip("abc", y, strict=True)), t).values())

        return solve_ivp(rates, (0, 1e3), [1, 0, 0], "LSODA", rtol=1e-12, atol=1e-18).y[:, -1]

    model, orbit = Robertson(solver="stiff", dt=500), pj.Orbit(0, 1e3)
    found = pj.sweep(model, {}, [orbit, pj.Sensitivity(orbit)]).isel(time=-1)
    np.testing.assert_allclose([found[name] for name in "abc"], reference(3e7), rtol=1e-6)
    expected = np.log(reference(3e7 * np.exp(1e-3)) / reference(3e7 * np.exp(-1e-3))) / 2e-3
    np.testing.assert_allclose([found[f"{x}_elasticity"][0] for x in "abc"], expected, rtol=1e-5)


def test_lyapunov_is_right_at_an_equilibrium_that_the_state_alone_would_not_resolve():
    model = Logistic(solver="tsit5", initial={"N": 10.0})
    found = pj.sweep(model, {"r": [0.1, 1, 100]}, pj.Lyapunov(0, 1.6))
    np.testing.assert_allclose(found.lyapunov, -found.r, rtol=1e-7)


@pytest.mark.parametrize("mode", [jax.grad, pytest.param(jax.jacfwd, marks=pytest.mark.slow)])
def test_gradients_match_the_closed_form(float64, mode):
    def last(model):
        return pj.Orbit(0, 2)(model)["N"][-1]

    gradient = jax.jit(mode(last))
    for at in ([1.0, 10, 1], [40.0, 10, 1], [3.0, 1e8, 1e8]):
        slopes = gradient(Logistic(*at[:2], initial={"N": at[2]}, solver="tsit5"))
        expected = [logistic(*(at + 1e-20j * unit), 2).imag / 1e-20 for unit in np.eye(3)]
        found = [slopes.r, slopes.K, slopes.initial["N"]]
        np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-12 * at[1])


@pytest.mark.slow
@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
def test_gradient_of_lyapunov(float64, mode):
    def exponent(model):
        return pj.Lyapunov(0, 1.6)(model)["lyapunov"]

    def exact(r, K):
        return -r + 2 * np.log(logistic(r, K, 1, 1.6)) / 1.6

    slopes = jax.jit(mode(exponent))(Logistic(2, 10, solver="tsit5"))
    expected = [exact(2 + 1e-20j, 10).imag / 1e-20, exact(2, 10 + 1e-20j).imag / 1e-20]
    np.testing.assert_allclose([slopes.r, slopes.K], expected, rtol=1e-7)


def test_equilibrium_of_dilao_figure_5():
    found = pj.sweep(PreyPredator(), {"c1": [0.05, 0.15]}, pj.Equilibrium())
    assert [found.x[0], found.y[0]] == pytest.approx([6.976744, 10.697674], abs=1e-6)
    assert found.stable[0]
    assert list(found.status) == [0, Status.NO_EQUILIBRIUM]


@pytest.mark.slow
def test_lotka_volterra_has_a_centre():
    found = pj.sweep(LotkaVolterra(r_x=2, r_y=4.5), {}, pj.Equilibrium())
    assert [found.growth_rate, found.frequency] == pytest.approx([0, 3])
    assert not found.stable


class Closed(pj.Flow):
    """Nutrient and consumers in a sealed flask, which conserves R + quota N."""

    quota: float = 0.3

    def initial_state(self):
        return {"R": 5.0, "N": 1.0}

    def rates(self, state, t):
        growth = (0.5 * state["R"] - 1) * state["N"]
        return {"R": -self.quota * growth, "N": growth}


class Epidemic(pj.Flow):
    beta: float = 0.003

    def initial_state(self):
        return {"S": 999.0, "I": 1.0, "R": 0.0}

    def rates(self, state, t):
        infected, recovered, waned = (
            self.beta * state["S"] * state["I"],
            state["I"],
            state["R"] / 10,
        )
        return {"S": waned - infected, "I": infected - recovered, "R": recovered - waned}


@pytest.mark.slow
def test_equilibria_keep_the_totals_that_a_users_flow_conserves():
    found = pj.sweep(Closed(), {"quota": [0.3, 2]}, pj.Equilibrium())
    np.testing.assert_allclose(found.N, 1 + 3 / found.quota)
    np.testing.assert_allclose(found.growth_rate, -0.5 * found.quota * found.N)

    found = pj.sweep(Epidemic(), {"beta": [0.003, 0.0005]}, pj.Equilibrium())
    assert list(found.status) == [0, Status.NO_EQUILIBRIUM]
    np.testing.assert_allclose([found.S[0], found.I[0]], [1000 / 3, 2000 / 33])
    assert found.stable[0]


class RosenzweigMacArthur(pj.Flow):
    K: float = pj.param(3.0, low=0)
    m: float = pj.param(0.4, low=0)

    def initial_state(self):
        return {"prey": 1.0, "predator": 0.5}

    def rates(self, state, t):
        x, y = state["prey"], state["predator"]
        eaten = x * y / (1 + x)
        return {"prey": x * (1 - x / self.K) - eaten, "predator": eaten - self.m * y}


@pytest.mark.slow
def test_continuation_finds_the_invasion_and_the_hopf_point():
    branch = pj.continuation(RosenzweigMacArthur(), "K", (0.3, 4))
    points = dict(zip(branch.bifurcation_kind.values, branch.bifurcation_value.values, strict=True))
    assert points == pytest.approx({"branch": 2 / 3, "hopf": 7 / 3}, abs=1e-7)


@pytest.mark.slow
def test_boundary_follows_the_hopf_curve():
    curves = pj.boundary(
        RosenzweigMacArthur(), {"m": (0.2, 0.6), "K": (1, 5)}, kind="hopf", lines=2
    )
    assert curves.K.count() > 10
    np.testing.assert_allclose(curves.K, (1 + curves.m) / (1 - curves.m), atol=1e-7)


@pytest.mark.slow
def test_trajectory_measures_on_a_limit_cycle():
    model = RosenzweigMacArthur(solver="tsit5")
    measures = [pj.Attractor(400, 200), pj.Extrema(400, 200, num=2), pj.Lyapunov(400, 200)]
    found = pj.sweep(model, {"K": [0.5, 1.5, 3]}, measures)
    assert list(found.regime) == [pj.Regime.EQUILIBRIUM] * 2 + [pj.Regime.PERIODIC]

    def rates(t, y):
        return list(model.rates({"prey": y[0], "predator": y[1]}, t).values())

    def peak(t, y):
        return rates(t, y)[0]

    peak.direction = -1
    run = solve_ivp(rates, (0, 600), [1, 0.5], "DOP853", events=peak, rtol=1e-11, atol=1e-13)
    assert found.period[2] == pytest.approx(np.diff(run.t_events[0])[-1], rel=1e-6)
    np.testing.assert_allclose(found.prey_maxima[2], run.y_events[0][-1, 0], rtol=1e-5)
    np.testing.assert_allclose(found.lyapunov[::2], [1 / 3 - 0.4, 0], atol=0.01)


@pytest.mark.slow
def test_strong_mutualism_diverges():
    found = pj.sweep(Mutualism(solver="tsit5"), {"c2": [0.01, 0.2, 5]}, pj.Attractor(100, 20))
    assert list(found.regime) == [pj.Regime.EQUILIBRIUM] + [pj.Regime.DIVERGED] * 2


class Community(pj.Flow):
    A: np.ndarray = pj.param(np.array([[-1, 2, 0], [-2, -1, 0], [0, 1, -0.25]]))

    def initial_state(self):
        return np.ones(3)

    def rates(self, state, t):
        return self.A @ state


@pytest.mark.slow
def test_a_state_that_is_one_array():
    found = pj.sweep(Community(solver="tsit5"), {}, pj.Lyapunov(400, 20, spectrum=1))
    assert found.lyapunov == pytest.approx(-0.25, abs=1e-6)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize("solver", ["tsit5", pytest.param("stiff", marks=pytest.mark.slow)])
def test_a_step_lowers_for_accelerators_without_callbacks(platform, solver):
    step = jax.jit(lambda model: model.step(model.initial_state(), 0.0))
    lowered = step.trace(Logistic(solver=solver)).lower(lowering_platforms=(platform,))
    assert "callback" not in lowered.as_text()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dt": 0}, "greater than 0"),
        ({"solver": "euler"}, "Choose from: dopri8"),
        ({"rtol": 1}, "controls nothing"),
        ({"max_steps": 0.5}, "whole number"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(pj.PopjaxError, match=message):
        Logistic(**options)


@pytest.mark.parametrize(
    ("rates", "message"),
    [
        (lambda self, state, t: {"n": state["N"]}, r"Slip\.rates changes the shape"),
        (lambda self, state, t: {"N": max(state["N"], 0)}, r"Slip\.rates branches"),
        (lambda self, state, t: {"N": np.exp(state["N"])}, r"Use jax\.numpy"),
    ],
)
def test_slips_in_rates_are_explained(rates, message):
    with pytest.raises(pj.PopjaxError, match=message):
        pj.simulate(type("Slip", (Logistic,), {"rates": rates})(), 1)
