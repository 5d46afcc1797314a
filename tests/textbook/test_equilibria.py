"""Equilibria and their bifurcations, against closed forms, from many starts and in many units."""

import itertools

import numpy as np
import pytest

import popjax as pj
from tests.textbook import models as m
from tests.textbook.book import each, exact, found, growth_rate, rescaled, units

pytestmark = pytest.mark.slow


@each()
def test_neither_start_nor_units_decide_the_equilibrium(entry):
    values = np.interp([0.004, 0.11, 0.37, 0.71, 0.98], [0, 1], entry.span)
    # A conserved total is set by the start, so there the start does matter.
    excess = [1] if entry.conserved else [1, 1e-8, 1e-3, 50, 1e7]
    empty = [-1] if entry.conserved else range(-1, len(entry.model().initial_state()))
    starts = [(x, i) for x in excess for i in empty if i < 0 or x < 1e3]
    rows = itertools.product(values, [1, 1e-9, 1e8], [1, 1e-5, 1e4], starts)
    cells = np.array([np.hstack(row) for row in rows])
    names = entry.parameter, "unit", "skew", "excess", "empty"
    over = pj.Points(dict(zip(names, cells.T, strict=True)))
    result = pj.sweep(rescaled(entry.model)(), over, pj.Equilibrium(), tile=32)

    expected = np.array([exact(entry, value) for value in values])
    exists = np.isfinite(expected[:, 0])
    rates = [growth_rate(entry, p) if ok else np.nan for p, ok in zip(values, exists, strict=True)]
    row = np.searchsorted(values, cells[:, 0])
    wrong = result.status.values != np.where(exists, 0, pj.Status.NO_EQUILIBRIUM)[row]
    assert not wrong.any(), str(cells[wrong & (cells[:, 1] == 1)].tolist())
    factors = units(entry.model, result["unit"], result["skew"])
    np.testing.assert_allclose(found(entry, result, factors), expected[row], rtol=1e-8)
    np.testing.assert_allclose(result.growth_rate, np.array(rates)[row], rtol=1e-6)


@each(
    *(m.SEIR, m.SIRS, m.Virus, m.Levins, m.MayLeonard, m.Chemostat, m.Quota, m.FoodChain),
    *(m.Intraguild, m.HollingTanner, m.Hassell, m.ClumpedAttacks, m.WeeklySIS),
)
def test_continuation_finds_the_thresholds_and_no_negative_branch(entry):
    for unit, skew, excess in [(1.0, 1.0, 1.0), (1e-6, 1e3, 1.0 if entry.conserved else 1e-3)]:
        model = rescaled(entry.model)(unit=unit, skew=skew, excess=excess)
        result = pj.continuation(model, entry.parameter, entry.span, num=25, max_period=1)
        assert result.bifurcation_kind.values.tolist() == [kind for kind, _ in entry.bifurcations]
        expected = [value for _, value in entry.bifurcations]
        np.testing.assert_allclose(result.bifurcation_value, expected, rtol=1e-6)

        states = found(entry, result, units(entry.model, unit, skew))
        assert (states >= 0).all()
        inside = result.stable.values & (states > 1e-9 * states.max(axis=0)).all(axis=1)
        for value, state in zip(
            result[entry.parameter].values[inside], states[inside], strict=True
        ):
            np.testing.assert_allclose(state, exact(entry, value), rtol=1e-6)
