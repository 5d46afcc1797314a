import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import popjax as pj
from popjax.engine.boundaries import trace_boundaries

RICKER = pj.models.Ricker()


def traced(truth, stride):
    asked = []

    def evaluate(cells):
        asked.extend(cells)
        return truth.flat[cells]

    labels, known = trace_boundaries(truth.shape, stride, evaluate)
    assert sorted(asked) == list(np.flatnonzero(known))  # and so none twice
    return labels.reshape(truth.shape), known


@given(st.lists(st.integers(1, 20), min_size=1, max_size=3), st.integers(0, 5), st.integers(0, 99))
def test_a_straight_boundary_is_always_exact(shape, power, seed):
    random = np.random.default_rng(seed)
    height = np.tensordot(random.normal(size=len(shape)), np.indices(shape), 1)
    truth = (height > random.uniform(height.min(), height.max())).astype(int)
    np.testing.assert_array_equal(traced(truth, 2**power)[0], truth)


def test_a_thin_tongue_is_followed_to_its_tip():
    x, y = np.indices((200, 300))
    truth = (np.abs(y - 100 - 60 * np.sin(x / 50)) < 0.8 + (x / 80) ** 3).astype(int)
    labels, known = traced(truth, 16)
    np.testing.assert_array_equal(labels, truth)
    assert known.mean() < 0.1


def test_a_regime_map_agrees_with_the_full_grid(tmp_path):
    over = {"b": np.linspace(2, 12, 97), "mu_a": np.linspace(0.05, 0.95, 90)}
    arguments = pj.models.LPA(), over, pj.Attractor(400, 128)
    refined, full = pj.refine(*arguments, check=200), pj.sweep(*arguments, tile=256)
    same = (refined.regime == full.regime) & (refined.period.fillna(0) == full.period.fillna(0))
    assert same.mean() > 0.995
    assert refined.agreement == pytest.approx(float(same.mean()), abs=0.01)
    assert refined.saving == pytest.approx(1 - float(refined.computed.mean()))
    assert refined.saving > 0.6
    xr.testing.assert_equal(refined.A_mean, full.A_mean.where(refined.computed))
    pj.save(refined, tmp_path)
    xr.testing.assert_identical(pj.load(tmp_path), refined)


def test_the_estimate_of_agreement_notices_missed_islands():
    def islands(model):
        return {"inside": (model.r % 8 == 4) & (model.c % 8 > 1), "count": jnp.int32(3)}

    over = {"r": np.arange(8, 73), "c": np.arange(8, 73)}
    refined = pj.refine(RICKER, over, islands, by="inside")
    agreement = float((refined.inside == pj.sweep(RICKER, over, islands).inside).mean())
    assert agreement < 0.95
    assert refined.agreement == pytest.approx(agreement, abs=0.03)
    xr.testing.assert_equal(refined["count"].notnull(), refined.computed)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"stride": 6}, "power of two"),
        ({"check": -1}, "whole number"),
        ({"over": {"r": [1, 3, 2]}}, "sort the values"),
        ({"over": [{"r": 1, "c": 1}]}, "needs a grid"),
        ({"by": "x"}, "x is not one"),
        ({"by": "y"}, "no variable 'y'"),
        ({}, "integer or boolean"),
    ],
)
def test_bad_input_is_explained(changes, message):
    arguments = {"over": {"r": [1, 2]}, "measure": lambda model: {"x": model.r}} | changes
    with pytest.raises(pj.PopjaxError, match=message):
        pj.refine(RICKER, **arguments)
