"""Each measure on the models that it applies to, from several starts and in several units."""

import itertools

import numpy as np
import pytest

import popjax as pj
from tests.textbook import models as m
from tests.textbook.book import (
    UNITS,
    assert_in_all_units,
    each,
    exact,
    flat,
    found,
    function,
    growth_rate,
    jacobian,
    mode_rates,
    reference_orbit,
    rescaled,
    units,
)

pytestmark = pytest.mark.slow

# The part of the parameter's range in which orbits stay finite, where that is not all of it.
BOUNDED = {m.Quota: (100, 4500), m.ClumpedAttacks: (0.2, 0.8), m.NicholsonBailey: (1.1, 1.5)}


def cells(entry, measures):
    """For each value and start: the model, the excess, and the result and factors in all units."""
    values = np.interp([0.004, 0.37, 0.98], [0, 1], BOUNDED.get(entry.model, entry.span))
    starts = [1.0, 3.0 if entry.model in (m.Quota, m.NicholsonBailey) else 1e-3]
    over = {entry.parameter: values, "excess": starts, "units": UNITS}
    result = pj.sweep(rescaled(entry.model)(), over, measures)
    assert not result.status.any(), result.status.values
    for value, excess in itertools.product(values, starts):
        cell = result.sel({entry.parameter: value, "excess": excess})
        factors = units(entry.model, cell["unit"], cell["skew"])
        yield entry.model(**{entry.parameter: value}), excess, cell, factors


@each()
def test_the_first_steps_their_peaks_and_their_fall_to_a_threshold(entry):
    first, dt = entry.model().initial_state(), entry.model().dt
    threshold = 0.93 * float(flat(first).sum())
    measures = [pj.Orbit(0, 30), pj.Extinction(30, threshold=threshold)]
    if single := len(first) == len(flat(first)):
        measures.append(pj.Extrema(0, 30, num=64))
    for model, excess, cell, factors in cells(entry, measures):
        finer = 10 if isinstance(model, pj.Flow) else 1
        fine = reference_orbit(model, np.linspace(0, 30, finer * round(30 / dt) + 1), excess)
        expected = fine[::finer]
        assert_in_all_units(found(entry, cell, factors), expected, rtol=1e-6, atol=1e-50)

        scales = np.array([factors[name] for name in first for _ in np.ravel(first[name])])
        below = expected @ scales <= threshold
        time = np.where(below.any(axis=0), below.argmax(axis=0) * dt, np.nan)
        np.testing.assert_allclose(cell.extinction_time, time)
        np.testing.assert_array_equal(cell.extinct, below.any(axis=0))

        for name, series in zip(first if single else (), fine.T, strict=False):
            # Only a peak that stands clear of both ends must be the greatest maximum.
            if series.max() > 1.01 * max(series[0], series[-1]):
                peak = cell[f"{name}_maxima"].max("extremum") / factors[name]
                assert_in_all_units(peak, series.max(), rtol=2e-2 if finer > 1 else 1e-6)


@each(but=[m.NicholsonBailey])
def test_where_orbits_end_and_how_fast_they_get_there(entry):
    long = {m.DailySEIR: 30_000, m.SEIR: 3000, m.Dengue: 3000, m.MayLeonard: 600}.get(
        entry.model, 1500
    )
    measures = [pj.Attractor(long, long / 2), pj.Lyapunov(long, long / 2)]
    checked = 0
    for model, excess, cell, factors in cells(entry, measures):
        assert_in_all_units(cell.regime, cell.regime[0])
        before, end = reference_orbit(model, np.array([long - 1, long]), excess)
        if (np.abs(end) < 1e-15).all():
            assert_in_all_units(cell.regime, pj.Regime.EXTINCT)
        elif (np.abs(end - before) <= 1e-8 * (np.abs(end) + 1e-6 * end.max())).all():
            rate = mode_rates(model, jacobian(model, end))[0]
            if rate > 1e-9:  # beside a saddle
                assert_in_all_units(cell.regime, pj.Regime.UNRESOLVED)
                continue
            checked += 1
            assert_in_all_units(cell.regime, pj.Regime.EQUILIBRIUM)
            mean = found(entry, cell, factors, "_mean")
            assert_in_all_units(mean, end, rtol=1e-5, atol=1e-9 * end.max())
            # The length of a tangent depends on the units, by no more than their ratio.
            error = (3 + np.abs(np.log(cell["skew"]))) / (long / 2)
            assert (np.abs(cell.lyapunov - rate) < error).all()
        else:
            assert cell.regime[0] in (pj.Regime.PERIODIC, pj.Regime.UNRESOLVED)
    assert checked


# Derivatives and cycles are slow to compile, so those tests take one model of each kind.
@each(m.SIRS, m.Chemostat, m.FishedStages, m.WeeklySIS)
def test_elasticities_of_an_orbit_and_of_the_equilibrium(entry):
    value = getattr(entry.model(), entry.parameter)
    beside = value * (1 + 1e-4), value * (1 - 1e-4)
    times = np.array([0, 10])
    ends = [reference_orbit(entry.model(**{entry.parameter: p}), times)[1] for p in beside]
    for inner, (above, below) in [
        (pj.Orbit(0, 10, every=10), ends),
        (pj.Equilibrium(stability=False), [exact(entry, p) for p in beside]),
    ]:
        measure = pj.Sensitivity(inner, wrt=[entry.parameter])
        result = pj.sweep(rescaled(entry.model)(), UNITS, measure)
        assert not result.status.any(), result.status.values
        result = result.isel(wrt=0, time=-1, missing_dims="ignore")
        expected = np.log(above / below) / 2e-4
        assert_in_all_units(
            found(entry, result, suffix="_elasticity"), expected, rtol=1e-5, atol=1e-5
        )


@each(m.NicholsonBailey, m.DailySEIR)
def test_a_cycle_of_one_step_is_the_equilibrium(entry):
    value = getattr(entry.model(), entry.parameter)
    over = {"excess": [1.0] if entry.conserved else [1.0, 1e-3, 30.0], "units": UNITS}
    result = pj.sweep(rescaled(entry.model)(), over, pj.Cycle(1)).isel(phase=0)
    factors = units(entry.model, result["unit"], result["skew"])
    assert_in_all_units(found(entry, result, factors), exact(entry, value), rtol=1e-8)
    assert_in_all_units(result.growth_rate, growth_rate(entry, value), rtol=1e-6)


@each(m.Hassell, m.StagedPredator)
def test_a_two_cycle_is_one_and_no_equilibrium_passes_for_it(entry):
    values = np.interp([0.004, 0.37, 0.71, 0.98], [0, 1], entry.span)
    over = {entry.parameter: values, "excess": [1.0, 1e-3], "units": UNITS}
    result = pj.sweep(rescaled(entry.model)(), over, pj.Cycle(2))
    exists = (values > 16) & (entry.model is m.Hassell)
    status = np.where(exists, 0, pj.Status.NO_EQUILIBRIUM)
    assert_in_all_units(result.status, status[:, None, None])
    points = found(entry, result, units(entry.model, result["unit"], result["skew"]))
    for value, cycles in zip(values[exists], points[exists], strict=True):
        step = function(entry.model(**{entry.parameter: value}))
        for a, b in cycles.reshape(-1, 2, 1):
            np.testing.assert_allclose([step(a), step(b)], [b, a], rtol=1e-10)


# The invader, the parameter that makes its births, R0, and the others' state without it.
INVASIONS = {
    m.SEIR: (["E", "I"], "beta", 0.1 / (0.21 * 0.11), {"S": 1e5}),
    m.SIRS: (["I"], "beta", 3, {"S": 999}),
    m.RossMacdonald: (["x", "y"], "ratio", 7.5, {}),
    m.Dengue: (["I", "Ev", "Iv"], "beta", 15**0.5, {"S": 1e4, "Sv": 3e4}),
    m.Virus: (["I", "V"], "beta", 96 / 23, {"T": 1e6}),
    m.Levins: (["p"], "c", 4, {}),
    m.CompetitionColonisation: (["p2"], "c2", 2, {"p1": 0.5}),
    m.Chemostat: (["X"], "most", 1 / (1.02 * 0.3), {"S": 1e-3}),
    m.Droop: (
        ["X"],
        "most",
        (1.5 - 0.75 / (0.5 + 20 / 16.5)) / 0.4,
        {"S": 10, "Q": 0.5 + 20 / 16.5},
    ),
    m.OpenAccess: (["E"], "price", 10 / 3, {"B": 1e6}),
    m.FoodChain: (["top"], "e", 8.6, {"plant": 22.5, "grazer": 1, "hunter": 8.6}),
    m.Intraguild: (["P"], ["a", "eaten"], 0.91 / 0.5, {"R": 0.3, "N": 0.85}),
    # The nitrogen that starts in the zooplankton leaves with them.
    m.Plankton: (["Z"], "grazing", 0.9 * 4.55, {"N": 0.2, "P": 4.55}),
    m.Hassell: (["N"], "R", 5, {}),
    m.NicholsonBailey: (["H", "P"], "R", 2, {}),
    m.ClumpedAttacks: (["H", "P"], "R", 2, {}),
    m.LeslieGower: (["x"], "b1", 3 / 1.75, {"y": 150}),
    m.FishedStages: (["eggs", "young", "adults"], "fecundity", -1 / np.expm1(-0.4), {}),
    m.SourceSink: (["source", "sink"], "R", 2.1, {}),
    m.WeeklySIS: (["I"], "beta", 2.4, {"S": 499}),
    m.DailySEIR: (["E", "I"], "beta", 0.08 / (0.201 * 0.101), {"S": 1e5}),
    m.StagedPredator: (["young", "adults"], "births", -0.8 / np.expm1(-0.5), {"prey": 1000}),
}


@each(*INVASIONS)
def test_an_invaders_growth_rate_and_reproduction_number(entry):
    population, fertility, R0, others = INVASIONS[entry.model]
    over = {"excess": [1.0] if entry.conserved else [1.0, 1e-3, 30.0], "units": UNITS}
    measure = pj.Demography(population=population, fertility=fertility)
    result = pj.sweep(rescaled(entry.model)(), over, measure)
    model = entry.model()
    names = list(model.initial_state())
    rare = np.isin(names, population)
    whole = jacobian(model, np.array([others.get(name, 0.0) for name in names], float))
    assert_in_all_units(result.growth_rate, mode_rates(model, whole[rare][:, rare])[0], rtol=1e-7)
    assert_in_all_units(result.R0, R0, rtol=1e-7)
