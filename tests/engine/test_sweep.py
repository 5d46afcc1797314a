import json
import logging
from contextlib import contextmanager

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import popjax as pj
from popjax.core.measure import as_measure
from popjax.models import LPA, Leslie, LogisticMap, Ricker


def one_step(model):
    return {"next": model.step(model.initial_state(), 0)["N"]}


@contextmanager
def compilations():
    messages = []
    handler = logging.Handler()
    handler.emit = lambda record: messages.append(record.getMessage())
    logging.getLogger("jax").addHandler(handler)
    try:
        with jax.log_compiles():
            yield lambda: sum("Finished XLA compilation" in m and "tile" in m for m in messages)
    finally:
        logging.getLogger("jax").removeHandler(handler)


@given(st.lists(st.integers(1, 7), min_size=3, max_size=3), st.sampled_from([1, 5, None]))
def test_every_cell_gets_its_own_values_whatever_the_tiling(shape, tile):
    r, c, n = (np.linspace(0.1, 2 + i, size) for i, size in enumerate(shape))
    result = pj.sweep(Ricker(), {"r": r, "c": c, "initial.N": n}, one_step, tile=tile)
    assert result.next.dims == ("r", "c", "initial.N")
    expected = r[:, None, None] * n * np.exp(-c[:, None] * n)
    np.testing.assert_allclose(result.next, expected, rtol=1e-14)


def test_an_element_of_an_array_can_vary():
    result = pj.sweep(Leslie([0, 1, 2], [0.5, 0.5]), {"fertility[2]": [3, 7]}, pj.Orbit(0, 1))
    assert list(result.N1.sel(time=1)) == [4, 8]


@pytest.mark.parametrize("design", [pj.Sobol, pj.LatinHypercube])
def test_designs_fill_their_ranges_and_cross_with_axes(design):
    points = design({"r": (2, 18), "c": (0, 1)}, 16, seed=3)
    result = pj.sweep(Ricker(), {"point": points, "initial.N": [1, 2]}, one_step)
    assert sorted(np.floor(result.r.values)) == list(range(2, 18))
    expected = result.r * result["initial.N"] * np.exp(-result.c * result["initial.N"])
    np.testing.assert_allclose(result.next, expected, rtol=1e-14)
    again = design({"r": (2, 18), "c": (0, 1)}, 16, seed=3)
    np.testing.assert_array_equal(pj.sweep(Ricker(), again, one_step).r, result.r)


def test_the_result_records_how_it_was_made():
    result = pj.sweep(Ricker(c=2), {"r": [5]}, pj.Lyapunov(30, 20), dtype="float32")
    assert result.lyapunov.dtype == np.float32 and result.attrs["precision"] == "float32"
    assert result.attrs["model"] == "Ricker" and json.loads(result.attrs["parameters"])["c"] == 2
    assert json.loads(result.attrs["settings"])[0]["transient"] == 30
    assert result.attrs["jax_version"] == jax.__version__ and result.attrs["device"] == "cpu"
    assert result.status.attrs["flag_meanings"].startswith("ok overflow")


def test_xla_compiles_once_whatever_the_size_and_the_values():
    measure = pj.Lyapunov(17, 24)
    with compilations() as count:
        pj.sweep(Ricker(), {"r": np.linspace(1, 9, 10_001)}, measure, backend="xla")
        assert count() == 1
        pj.sweep(Ricker(c=3), {"r": [2, 3, 4]}, pj.Lyapunov(17, 24), backend="xla")
        assert count() == 1


def test_a_changed_outer_value_is_not_served_from_the_cache():
    def harvest(model):
        return {"yield": share * model.r}

    found = []
    for share in (0.1, 0.2):  # noqa: B007
        found.append(pj.sweep(Ricker(), {"r": [10]}, harvest)["yield"].item())
    assert found == [1, 2]


def test_measures_together_share_their_transient_and_agree_with_each_alone():
    measures = [pj.Lyapunov(992, 40), pj.Orbit(992, 40)]
    traced = str(jax.make_jaxpr(as_measure(measures))(Ricker()))
    assert traced.count("length=936") == 1
    over = {"r": [5, 17]}
    alone = xr.merge([pj.sweep(Ricker(), over, m) for m in measures], compat="equals")
    xr.testing.assert_allclose(pj.sweep(Ricker(), over, measures), alone)


def test_an_overflow_is_confined_to_its_cell():
    mixed = pj.sweep(LogisticMap(), {"a": [3.2, 9, 3.9]}, pj.Orbit(50, 5))
    clean = pj.sweep(LogisticMap(), {"a": [3.2, 2, 3.9]}, pj.Orbit(50, 5))
    assert list(mixed.status) == [0, pj.Status.OVERFLOW, 0] and mixed.N[1].isnull().all()
    np.testing.assert_array_equal(mixed.N[::2], clean.N[::2])
    own = pj.sweep(Ricker(), {"r": [0, 1]}, lambda model: {"log": jnp.log(model.r)})
    assert list(own.status) == [pj.Status.OVERFLOW, 0] and np.isnan(own.log[0])


def test_simulate_warns_of_an_overflow_and_keeps_what_came_before():
    with pytest.warns(pj.PopjaxWarning, match="overflow"):
        result = pj.simulate(LogisticMap(a=9), 30, {"N": 0.5})
    assert result.N[1] == 2.25 and np.isnan(result.N[-1])


def test_memory_does_not_grow_with_the_duration(float64):
    def working_set(duration):
        lowered = jax.jit(lambda model: pj.Lyapunov(duration, duration)(model)).lower(Ricker())
        return lowered.compile().memory_analysis().temp_size_in_bytes

    assert working_set(10**7) < 100_000


def test_progress_shows_on_request(capsys):
    pj.sweep(Ricker(), {"r": [1, 2]}, one_step, progress=True)
    assert "100%" in capsys.readouterr().err


HUGE = dict.fromkeys(["b", "c_pa", "c_el"], np.linspace(0, 1, 100_000))


@pytest.mark.parametrize(
    ("over", "measure", "message"),
    [
        ({"cpa": [1]}, pj.Orbit(), "Did you mean 'c_pa'"),
        ({"initial.a": [1]}, pj.Orbit(), "Did you mean 'initial.A'"),
        ({"b": []}, pj.Orbit(), "empty"),
        ({"b": 3}, pj.Orbit(), "flat list"),
        ({"b": [1, np.nan]}, pj.Orbit(), "NaN"),
        ({"mu_a": [0.5, 1.5]}, pj.Orbit(), r"mu_a = 1.5 is out of bounds"),
        ({"b[0]": [1]}, pj.Orbit(), "not an element"),
        ([{"b": 1}, {"c_pa": 1}], pj.Orbit(), "same parameters"),
        ({"b": [1]}, pj.Orbit, "Call it"),
        ({"b": [1]}, [], "empty"),
        ({"b": [1]}, lambda model: model.b, "returns a dict"),
        ({"b": [1]}, lambda model: {"b": model.b}, "both a result and an axis"),
        ({"b": [1]}, [pj.Orbit(0, 5), pj.Orbit(0, 5)], "both give"),
        (HUGE, pj.Lyapunov(), r"would take 9.0 PB"),
    ],
)
def test_bad_input_is_refused_before_compiling(over, measure, message):
    with compilations() as count, pytest.raises(pj.PopjaxError, match=message):
        pj.sweep(LPA(), over, measure)
    assert count() == 0


def test_measures_that_disagree_about_an_axis_are_refused():
    lpa, over = pj.models.LPA(), {"b": [5.0]}
    orbits = [pj.Orbit(0, 10, observables="A"), pj.Orbit(100, 10, observables="L")]
    with pytest.raises(pj.PopjaxError, match="different values of 'time'"):
        pj.sweep(lpa, over, orbits)
    extrema = [pj.Extrema(num=2, observables="A"), pj.Extrema(num=3, observables="L")]
    with pytest.raises(pj.PopjaxError, match="different lengths along 'extremum'"):
        pj.sweep(lpa, over, extrema)
