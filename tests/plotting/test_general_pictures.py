import matplotlib.pyplot as plt
import numpy as np
import pytest

import popjax as pj
from popjax.models import LPA, LogisticMap, Ricker


def legend_texts(axis):
    legends = [a for a in axis.get_children() if isinstance(a, plt.matplotlib.legend.Legend)]
    return [text.get_text() for legend in legends for text in legend.get_texts()]


@pytest.fixture(scope="module")
def grid():
    over = {"a": np.linspace(0.5, 4.5, 41), "initial.N": np.linspace(0.11, 0.9, 8)}
    return pj.sweep(LogisticMap(), over, [pj.Attractor(), pj.Lyapunov(), pj.Orbit(1000, 63)])


def test_a_bifurcation_diagram_has_ink_on_the_cycle_and_a_lyapunov_panel(grid):
    diagram, exponent = pj.plot(grid.isel({"initial.N": 0}).isel(a=slice(None, None, -1)))
    mesh = diagram.collections[0]
    heights = mesh.get_coordinates()[:-1, 0, 1]
    inked = heights[mesh.get_array()[:, 27] > 0.9]  # a = 3.2
    misses = np.abs(inked[:, None] - [0.5130, 0.7995])
    assert misses.min(axis=1).max() < 0.005 and misses.min(axis=0).max() < 0.005
    assert exponent.get_xlabel() == "a" and "Lyapunov" in exponent.get_ylabel()


def test_a_regime_map_names_the_regimes_on_view(grid):
    axis = pj.plot(grid)
    assert (axis.get_xlabel(), axis.get_ylabel()) == ("a", "initial.N")
    assert {"extinct", "chaotic", "diverged"} <= set(legend_texts(axis))
    assert "quasi-periodic" not in legend_texts(axis)


def test_a_lyapunov_map_is_centred_on_zero_and_marks_failures(grid):
    axis = pj.plot(grid, variable="lyapunov", title="Logistic")
    assert axis.collections[-1].norm(0) == 0.5 and legend_texts(axis) == ["overflow"]
    assert axis.get_title() == "Logistic"


def test_few_values_of_a_second_parameter_give_one_curve_each(grid):
    axis = pj.plot(grid[["lyapunov", "status"]].isel({"initial.N": [0, 7]}))
    assert legend_texts(axis) == ["initial.N = 0.11", "initial.N = 0.9"]
    np.testing.assert_array_equal(axis.lines[0].get_ydata(), grid.lyapunov[:, 0])


def test_too_many_dimensions_give_labelled_slices(grid):
    axes = pj.plot(grid[["N", "status"]])
    assert [axis.get_title()[:9] for axis in axes] == ["initial.N"] * 4


def test_time_series_and_phase_space():
    run = pj.simulate(LPA(), 30)
    _, given = plt.subplots()
    assert pj.plot(run, ax=given) is given and legend_texts(given) == ["L", "P", "A"]
    phase = pj.plot(run, "phase", variable=["L", "A"])
    np.testing.assert_array_equal(phase.lines[0].get_xydata(), np.column_stack([run.L, run.A]))
    assert pj.plot(run, "phase", variable=["L", "P", "A"]).get_zlabel() == "A"


def test_a_design_is_a_scatter_and_one_cell_a_table():
    result = pj.sweep(Ricker(), pj.Sobol({"r": (1, 20), "c": (1, 2)}, 32), pj.Lyapunov(50, 50))
    offsets = pj.plot(result).collections[0].get_offsets()
    np.testing.assert_array_equal(offsets, np.column_stack([result.r, result.c]))
    assert pj.plot(result.isel(point=0)).tables[0][0, 0].get_text().get_text() == "lyapunov"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": "mapp"}, "Did you mean 'map'"),
        ({"kind": "phase"}, "kinds that fit it are: map"),
        ({"variable": "lyapnov"}, "Did you mean 'lyapunov'"),
        ({"varable": "lyapunov"}, "Did you mean 'variable'"),
    ],
)
def test_bad_input(grid, options, message):
    with pytest.raises(pj.PopjaxError, match=message):
        pj.plot(grid, **options)
