import numpy as np
import pytest

import popjax as pj

# Without density dependence this is a branching process with Poisson offspring.
BRANCHING = pj.Noisy(pj.models.Ricker(r=1.2, c=0), demographic=1, initial={"N": 2})


def extinct_by(r, generations):
    """The exact probability for each generation, by iterating the generating function."""
    chances = [0.0]
    for _ in range(generations):
        chances.append(np.exp(r * (chances[-1] - 1)))
    return np.array(chances) ** 2


def test_a_replicate_axis_gives_the_probability_of_a_branching_process():
    result = pj.sweep(BRANCHING, {"replicate": range(5000)}, pj.Extinction(20))
    by_time = [float((result.extinction_time <= t).mean()) for t in range(21)]
    np.testing.assert_allclose(by_time, extinct_by(1.2, 20), atol=0.02)
    assert result.extinct.mean() == by_time[-1]


def test_replicates_within_each_cell():
    result = pj.sweep(BRANCHING, {"r": [0.8, 1.5]}, pj.Extinction(20, replicates=4000))
    for r in result.r.values:
        cell, exact = result.sel(r=r), extinct_by(r, 20)
        error = np.sqrt(exact[-1] * (1 - exact[-1]) / 4000)
        assert abs(cell.extinction_probability - exact[-1]) < 3 * error
        assert cell.extinction_probability_error == pytest.approx(error, rel=0.2)
        mean_time = np.diff(exact) @ np.arange(1, 21) / exact[-1]
        assert cell.extinction_time == pytest.approx(mean_time, rel=0.08)


def test_a_threshold_without_noise():
    model = pj.models.Ricker(c=0, initial={"N": 100})
    result = pj.sweep(model, {"r": [0.5, 1.0, 1e40]}, pj.Extinction(20, threshold=1))
    np.testing.assert_array_equal(result.extinction_time, [7, np.nan, np.nan])
    np.testing.assert_array_equal(result.extinct, [1, 0, np.nan])
    assert list(result.status) == [0, 0, pj.Status.OVERFLOW]
    with pytest.raises(pj.PopjaxError, match="Every run of Ricker is the same"):
        pj.Extinction(replicates=10)(model)
