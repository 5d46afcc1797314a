"""The time stepping of age-structured models."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import popjax as pj
from popjax.core.fields import as_arrays
from popjax.core.model import discretised_for, with_step_dividing
from popjax.core.stepping import advance, start
from popjax.models import ContinuousLPA, McKendrick

OFF_GRID = {"c_el": 0.0003, "v_a": 0.2, "a_P": 13.3, "a_A": 27.1}
START = {"L": 250, "P": 40, "A": 100}


def upwind_clpa(h, c_el, v_a, a_P, a_A):
    """(L, P, A) each day to day 100, by the plainest first-order scheme."""
    larvae, pupae = round(a_P / h), round((a_A - a_P) / h)
    young = np.append(np.full(larvae, START["L"] / larvae), np.full(pupae, START["P"] / pupae))
    adults, days = START["A"], []
    for n in range(round(100 / h) + 1):
        L = young[:larvae].sum()
        if n % round(1 / h) == 0:
            days.append([L, young[larvae:].sum(), adults])
        born = h * 10 * adults * np.exp(-4 * (c_el * L + 0.0025 * adults))
        young[:larvae] *= 1 - 0.022 * h
        young[larvae:] *= 1 - 0.00029 * adults * h
        adults = adults * (1 - v_a * h) + young[-1]
        young = np.append(born, young[:-1])
    return np.array(days)


def table(run):
    return np.stack([run[name] for name in "LPA"], axis=1)


@pytest.mark.slow
def test_both_paths_match_plain_numpy_with_stage_ages_off_the_grid():
    exact = 2 * upwind_clpa(0.005, **OFF_GRID) - upwind_clpa(0.01, **OFF_GRID)
    fast, general = (
        pj.simulate(
            ContinuousLPA(**OFF_GRID, fast_path=fast),
            100,
            START,
            every=1,
            observables=[*"LPA", "density"],
        )
        for fast in (True, False)
    )
    np.testing.assert_allclose(table(fast), exact, rtol=1e-3)
    np.testing.assert_allclose(table(fast), table(general), rtol=1e-11)
    np.testing.assert_allclose(fast["density"], general["density"], rtol=1e-10, atol=1e-14)
    assert float(fast["density"][-1].sum()) / 16 == pytest.approx(exact[-1].sum(), rel=1e-3)


class Seasonal(pj.AgeStructured):
    """Every feature at once: age, time, weighted totals and events on entering a stage."""

    def stages(self):
        return {"young": 0, "old": 2.0}

    def weights(self, age, t):
        return {"mass": (1 - jnp.exp(-age)) * (1 + 0.1 * jnp.sin(t))}

    def mortality(self, age, t, totals):
        return {"young": 0.3 * jnp.exp(-age) + 0.01 * totals["mass"], "old": 0.1 * age}

    def fertility(self, age, t, totals):
        return {"old": (2 + jnp.cos(t)) * age * jnp.exp(-age / 3 - 0.02 * totals["old"])}

    def entry_births(self, t, totals):
        return {"old": 0.5}

    def entry_survival(self, t, totals):
        return {"young": 0.9, "old": 1 / (1 + 0.01 * totals["young"])}

    def initial_density(self, age):
        return 10 * jnp.exp(-age)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "duration"), [(lambda: ContinuousLPA(c_el=0.0003), 100), (Seasonal, 10)]
)
def test_the_order_is_two(model, duration):
    model = model()
    study = pj.convergence(model, "dt", [model.dt, 2 * model.dt], duration=duration)
    assert float(study["order"]) == pytest.approx(2, abs=0.05)
    assert study["error"][-1] < 1e-3


@pytest.mark.slow
def test_gradients_by_stage_ages_are_central_on_the_grid_and_right_off_it(float64):
    def adults(ages):
        model = ContinuousLPA(a_P=ages[0], a_A=ages[1])
        return pj.Orbit(80, 1, every=1)(model)["A"][0]

    both = jax.jit(jax.value_and_grad(adults))
    for ages in np.array([[14, 28], [13.3, 27.1]]):
        central = [(both(ages + x)[0] - both(ages - x)[0]) / 2e-6 for x in 1e-6 * np.eye(2)]
        np.testing.assert_allclose(both(ages)[1], central, rtol=1e-5)


@pytest.mark.slow
def test_the_derivative_by_a_stage_age_on_the_grid_is_of_second_order(float64):
    def error(dt):
        def adults(a_A):
            return pj.Orbit(80, 1, every=1)(ContinuousLPA(dt=dt).replace(a_A=a_A))["A"][0]

        both = jax.jit(lambda a_A: jax.jvp(adults, (a_A,), (1.0,)))
        return float(both(28.0)[1] - (both(28 + dt)[0] - both(28 - dt)[0]) / (2 * dt))

    coarse, fine = error(1 / 16), error(1 / 32)
    assert coarse / fine == pytest.approx(4, rel=0.1)


@pytest.mark.slow
def test_a_jump_in_the_initial_density_keeps_its_place_when_a_stage_age_moves(float64):
    def total(a1):
        return pj.Orbit(10, 1, every=1)(McKendrick().replace(a1=a1))["N"][0]

    assert jax.jit(jax.jacfwd(total))(25.3) == pytest.approx(0, abs=1e-8)


@pytest.mark.slow
def test_lyapunov_exponent_is_the_rightmost_root_even_with_an_immortal_stage():
    # Without deaths a perturbed running total would stay perturbed, and give the exponent 0.
    model = ContinuousLPA(v_l=0, v_a=0.6, beta=5)
    found = pj.sweep(model, {}, [pj.Lyapunov(3000, 6000), pj.Equilibrium()])
    assert found["growth_rate"] < -2e-3
    assert float(found["lyapunov"]) == pytest.approx(float(found["growth_rate"]), rel=0.05)


@jax.jit
def after_400_days(model):
    state = advance(model, start(model), 0, 6400)
    observed = model.observe(state)
    doubled = model.set_observables(state, {"P": 2 * observed["P"]})
    same = model.set_observables(state, observed)
    later = jax.vmap(lambda x: model.observe(advance(model, x, 6400, 800)))(
        jax.tree.map(lambda *x: jnp.stack(x), state, same)
    )
    return (
        observed,
        model.profiles(state)["density"],
        model.observe(doubled),
        later,
        model.capabilities().state.status(state),
    )


@pytest.mark.slow
@given(st.floats(0, 50), st.floats(0, 0.5), st.floats(0.2, 1), st.floats(5, 20), st.floats(5, 20))
def test_totals_stay_positive_and_equal_to_their_cohorts(beta, v_l, v_a, larval, pupal):
    changes = {"beta": beta, "v_l": v_l, "v_a": v_a, "a_P": larval, "a_A": larval + pupal}
    with pj.precision():
        # Not `replace`, which would fit the grid to each example and so compile again.
        model = as_arrays(pj.core.paths.set_parameters(ContinuousLPA(dt=1 / 16), changes))
        observed, density, doubled, later, status = jax.device_get(after_400_days(model))
    observed, doubled = jax.tree.map(float, (observed, doubled))
    total = sum(observed.values())
    assert status == 0 and min(*observed.values(), density.min()) >= 0
    assert density.sum() / 16 == pytest.approx(total, rel=1e-4, abs=1e-30)
    assert doubled == pytest.approx(observed | {"P": 2 * observed["P"]}, rel=1e-9, abs=1e-9 * total)
    for kept, reset in later.values():
        assert reset == pytest.approx(kept, rel=1e-8, abs=1e-9 * total)


@pytest.mark.slow
def test_cells_that_make_no_model_or_outgrow_the_step_have_a_status_in_float32():
    over = {"a_P": [14, 2, 27.9, 28, 40]}
    found = pj.sweep(ContinuousLPA(dt=0.125), over, pj.Orbit(99, 1, every=1), dtype="float32")
    coarse, invalid = pj.Status.STEP_TOO_COARSE, pj.Status.INVALID_PARAMETERS
    assert list(found["status"]) == [0, 0, coarse, invalid, invalid]
    assert float(found["A"][0, -1]) == pytest.approx(550.653, rel=1e-3)


class Logistic(pj.AgeStructured):
    b: float = pj.param(1.0)
    ceiling: float = pj.param(10.0)

    def mortality(self, age, t, totals):
        return 0.5

    def fertility(self, age, t, totals):
        return self.b * (1 - totals["N"] / self.ceiling)


def test_one_stage_is_an_ordinary_equation_and_bad_rates_have_a_status():
    found = pj.sweep(
        Logistic(dt=1 / 256),
        pj.Points({"b": [1, 1, 600], "ceiling": [10, 0.5, 1e9]}),
        pj.Orbit(0, 10, every=1),
    )
    np.testing.assert_allclose(found["N"][0], 5 / (1 + 4 * np.exp(-found["time"] / 2)), rtol=1e-5)
    assert list(found["status"][1:]) == [pj.Status.INVALID_PARAMETERS, pj.Status.STEP_TOO_COARSE]


def test_the_grid_follows_sweeps_and_durations():
    model = ContinuousLPA()
    wider = discretised_for(model, {"a_A": (14.2, 90.0)}, None)
    assert wider.dt < 0.2 / 3 and wider._grid.room[1] > 76
    assert with_step_dividing(model, 10.3).dt == 0.05 and with_step_dividing(model, 7) is model
    assert with_step_dividing(model, np.pi).dt * 51 == pytest.approx(np.pi)


def variant(**methods):
    return type("Variant", (Logistic,), methods)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ContinuousLPA(a_P=30), "out of order: L at 0, P at 30, A at 28"),
        (lambda: ContinuousLPA().replace(a_A=14), "out of order"),
        (lambda: ContinuousLPA(v_a=-1), "out of bounds"),
        (lambda: ContinuousLPA(dt=7), "too coarse for the stage 'L'"),
        (lambda: dataclasses.replace(ContinuousLPA(), dt=0), "greater than 0"),
        (lambda: ContinuousLPA(dt=1e-6), "cohorts"),
        (lambda: ContinuousLPA(max_age=20), "before the last stage"),
        (lambda: ContinuousLPA(initial={"A": -1}), "out of bounds"),
        (lambda: ContinuousLPA(initial={"E": 1}), "no total 'E'"),
        (lambda: ContinuousLPA(density=lambda a: 1.0), "fall to 0"),
        (lambda: Logistic(b=-1), "fertility of Logistic is -0.9"),
        (lambda: variant(mortality=lambda *_: {"adults": 1})(), "no stage 'adults'"),
        (lambda: variant(mortality=lambda s, a, t, x: x["M"])(), "no entry 'M'"),
        (lambda: variant(mortality=lambda s, a, t, x: 1 if t > 2 else 2)(), "jnp.where"),
        (lambda: variant(mortality=lambda s, a, t, x: a**-0.5)(), "too steep"),
        (lambda: variant(mortality=lambda s, a, t, x: 1 / (9 - a))(), "entry_survival is 0"),
        (lambda: variant(mortality=lambda *_: None)(), "wrong shape"),
        (lambda: variant(weights=lambda *_: {"N": 1})(), "its own name"),
        (lambda: variant(entry_survival=lambda *_: {"N": 2})(), "is a share"),
        (lambda: variant(stages=lambda _: [0, 1])(), "must return a dict"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(pj.PopjaxError, match=message):
        make()
