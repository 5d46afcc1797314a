import numpy as np
import pytest
import xarray as xr

import popjax as pj


def run(records, *space):
    coords = {"time": np.arange(records), **{dim: np.linspace(-50, 50, 101) for dim in space}}
    grid = xr.Dataset(coords=coords, attrs={"kind": "simulation"})
    squared = sum(grid[dim] ** 2 for dim in space)
    density = np.exp(-squared / (1 + grid["time"])).transpose("time", *space)
    return grid.assign(density=density, A_density=density / 2, N=density.sum(space), status=0)


def test_a_short_run_is_drawn_as_profiles_cropped_to_the_population():
    axis = pj.plot(run(5, "x"))
    assert [line.get_label() for line in axis.lines] == ["0", "1", "2", "3", "4"]
    assert 5 < axis.get_xlim()[1] < 10


def test_a_long_run_is_drawn_over_space_and_time():
    result = run(41, "x")
    assert pj.plot(result, log=True).images[0].get_extent()[2:] == [-0.5, 40.5]
    axis = pj.plot(result, "density-profiles", variable="A_density", times=[10, 20], log=True)
    assert [line.get_ydata().max() for line in axis.lines] == [0.5, 0.5]
    assert len(pj.plot(result.isel(time=-1)).lines) == 1


def test_a_plane_is_drawn_as_maps_on_one_scale():
    result = run(7, "x", "y")
    axes = pj.plot(result)
    assert [axis.get_title() for axis in axes] == ["time 2", "time 4", "time 6"]
    assert len({axis.images[0].get_clim() for axis in axes}) == 1
    assert pj.plot(result.sel(time=3)).get_title() == "time 3"
    with pytest.raises(pj.PopjaxError, match="within the run"):
        pj.plot(result, times=[99])
