"""Array states, stroboscopic diagrams, signed colours and dashes, as a reader sees them."""

import json

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import label

import popjax as pj


class Patches(pj.Map):
    r: float = 2.3

    def initial_state(self):
        return {"N": jnp.linspace(0.2, 1.8, 12)}

    def step(self, state, t):
        grown = state["N"] * jnp.exp(self.r * (1 - state["N"]))
        return {"N": 0.95 * grown + 0.05 * jnp.roll(grown, 1)}


@pytest.fixture(scope="module")
def runs():
    return pj.sweep(Patches(), {"r": [1.5, 2.9]}, pj.Orbit(0, 30))


def pixels(axis):
    """The red channel inside `axis`, with the bottom row first."""
    axis.figure.canvas.draw()
    box = axis.get_window_extent()
    red = np.asarray(axis.figure.canvas.buffer_rgba())[::-1, :, 0]
    return red[int(box.y0) + 3 : int(box.y1) - 1, int(box.x0) + 3 : int(box.x1) - 1]


def assert_nothing_is_clipped(axes):
    figure = np.ravel(axes)[0].get_figure(root=True)
    figure.canvas.draw()
    drawn, page = figure.get_tightbbox(), figure.bbox_inches
    assert (drawn.min >= page.min).all() and (drawn.max <= page.max).all()


def test_many_patches_are_an_image_or_on_request_lines(runs):
    run = runs.isel(r=1)
    image = pj.plot(run)
    np.testing.assert_array_equal(image.collections[0].get_array(), run.N.T)
    assert (image.get_xlabel(), image.get_ylabel()) == ("time", "index of N")
    lines = pj.plot(run, "time-series")
    np.testing.assert_array_equal([line.get_ydata() for line in lines.lines], run.N.T)
    phase = pj.plot(run, "phase", variable=["N[0]", "N[5]"])
    np.testing.assert_array_equal(phase.lines[0].get_xydata(), run.N[:, [0, 5]])
    for axis in (image, lines, phase):
        assert_nothing_is_clipped(axis)


def test_a_few_species_are_named_lines_beside_a_total(runs):
    run = runs.isel(r=1, N_index=slice(3))
    total, species = pj.plot(run.assign(total=run.N.sum("N_index")))
    assert len(total.lines) == 1
    assert [text.get_text() for text in species.get_legend().texts] == ["N[0]", "N[1]", "N[2]"]


@pytest.mark.parametrize("kind", [None, "space-time"])
def test_a_short_sweep_of_arrays_has_a_panel_for_each_value(runs, kind):
    axes = pj.plot(runs, kind)
    assert [axis.get_title() for axis in axes] == ["r = 1.5", "r = 2.9"]
    np.testing.assert_array_equal(axes[0].collections[0].get_array(), runs.N[0].T)
    assert_nothing_is_clipped(axes)


def recorded(series, interval, every):
    """A sweep of a continuous model whose orbit is `series(time)` in each cell."""
    time, a = interval * np.arange(400), np.linspace(1, 2, 20)
    attrs = {"time_type": "continuous", "settings": json.dumps([{"every": every}])}
    values = {"x": (("a", "time"), np.tile(series(time), (20, 1))), "status": ("a", 0 * a)}
    return xr.Dataset(values, {"a": a, "time": time}, attrs)


@pytest.mark.parametrize(
    ("period", "interval", "every", "options", "branches"),
    [
        (3, 1, None, {}, 3),
        (9, 1, 1, {}, 9),
        (1, 0.1, None, {}, 2),
        (np.pi, 0.2, 0.2, {}, 2),
        (9, 1, None, {"extrema": False}, 9),
    ],
)
def test_strobed_records_are_all_drawn_and_a_traced_cycle_shows_its_extrema(
    period, interval, every, options, branches
):
    result = recorded(lambda t: 2 + np.cos(2 * np.pi * t / period + 0.2), interval, every)
    axis = pj.plot(result, **options)
    assert label(pixels(axis)[:, 100] < 200)[1] == branches
    assert ("extrema" in axis.get_ylabel()) == (branches == 2)


def plane(name, values):
    """A sweep over two parameters that happen to be called x and y."""
    axis = np.linspace(-1, 1, 9)
    variables = {
        name: (("x", "y"), values(axis[:, None], axis)),
        "status": (("x", "y"), np.zeros((9, 9))),
    }
    return xr.Dataset(variables, {"x": axis, "y": axis})


@pytest.mark.parametrize(
    ("name", "values"),
    [("fitness", lambda x, y: x - 3 * y + 1), ("growth_rate", lambda x, y: 3 + x * y)],
)
def test_signed_quantities_are_centred_on_zero(name, values):
    axis = pj.plot(plane(name, values))
    assert axis.collections[-1].norm(0) == 0.5
    assert (axis.get_xlabel(), axis.get_ylabel()) == ("x", "y")
    assert_nothing_is_clipped(axis)


@pytest.mark.parametrize("times", [[1], [0, 1, 2]])
def test_a_signed_field_in_the_plane_is_centred_and_keeps_its_labels(times):
    field = plane("density", lambda x, y: 1000 * (x - y + 1)).density.expand_dims(time=[0, 1, 2])
    axes = pj.plot(xr.Dataset({"density": field, "status": 0}), times=times)
    assert np.ravel(axes)[0].images[0].norm(0) == 0.5
    assert_nothing_is_clipped(axes)


def test_unstable_branches_that_coincide_still_look_dashed():
    pieces = [np.linspace(0, 1, 9), np.linspace(0.013, 1, 9), abs(np.linspace(-1, 0.98, 9))]
    points = {
        "r": np.concatenate(pieces),
        "N": np.zeros(27),
        "branch": np.repeat([0, 1, 2], 9),
        "phase": np.zeros(27, int),
        "period": np.ones(27, int),
        "stable": np.zeros(27, bool),
    }
    variables = {name: ("point", values) for name, values in points.items()}
    variables |= {f"bifurcation_{name}": ("bifurcation", []) for name in ("kind", "value")}
    attrs = {"kind": "continuation", "observables": '["N"]', "settings": '{"over": {"r": [0, 1]}}'}
    inked = pixels(pj.plot(xr.Dataset(variables, attrs=attrs))).min(axis=0) < 128
    assert 0.4 < inked.mean() < 0.75
