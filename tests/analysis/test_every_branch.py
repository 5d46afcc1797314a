"""Branches that no other leads to within the range, and lists that are cut short."""

import jax.numpy as jnp
import numpy as np
import pytest

import popjax as pj

pytestmark = pytest.mark.slow


class Lake(pj.Flow):
    """Phosphorus that is loaded, flushed, and recycled from the mud."""

    load: float = 0.05
    flush: float = 0.52

    def initial_state(self):
        return {"P": 0.1}

    def rates(self, state, t):
        P = state["P"]
        return {"P": self.load - self.flush * P + P**2 / (1 + P**2)}


def lake_states(load, flush=0.52):
    return np.sort(np.roots([-flush, 1 + load, -flush, load]).real)


@pytest.mark.parametrize("start", [1e-4, 0.1, 300.0])
def test_alternative_states_that_join_outside_the_range(start):
    result = pj.continuation(Lake(), "load", (0.03, 0.06), initial={"P": start}, num=20)
    ends = result.isel(point=result["load"] == 0.06).sortby("P")
    np.testing.assert_allclose(ends.P, lake_states(0.06), rtol=1e-9)
    assert ends.stable.values.tolist() == [True, False, True]
    assert len(np.unique(result.branch)) == 3


def test_the_fold_of_a_state_that_the_start_does_not_reach():
    def assert_fold(P, load, flush):
        np.testing.assert_allclose(flush, 2 * P / (1 + P**2) ** 2, rtol=1e-8)
        np.testing.assert_allclose(load, flush * P - P**2 / (1 + P**2), atol=1e-9)

    curves = pj.boundary(Lake(), {"load": (0.01, 0.05), "flush": (0.5, 0.53)}, lines=2, num=20)
    assert curves.P.min() > 0.9
    assert_fold(curves.P, curves["load"], curves["flush"])
    fold = pj.sweep(Lake(), {}, pj.Bifurcation(Lake(), "load", (0.01, 0.05), "fold"))
    assert_fold(fold.bifurcation_P, fold.bifurcation_value, 0.52)


def test_without_search_the_start_chooses_the_branch_whichever_way_the_range_runs():
    threshold = lake_states(0.05)[1]
    for span in [(0.03, 0.06), (0.06, 0.03), (0.025, 0.03)]:
        result = pj.continuation(Lake(), "load", span, initial={"P": threshold}, search=False)
        expected = [lake_states(load)[1] for load in result["load"].values]
        np.testing.assert_allclose(result.P, expected, rtol=1e-9)


class Rivals(pj.Map):
    """Two species with young and adults, and too much rivalry to coexist."""

    b: float = 4.0

    def initial_state(self):
        return {"young": jnp.zeros(2), "adults": jnp.array([0.3, 0.2])}

    def step(self, state, t):
        crowding = 1 + state["adults"] + 3 * state["adults"][::-1]
        return {
            "young": jnp.array([self.b, 4.0]) * state["adults"] / crowding,
            "adults": 0.25 * state["young"] + 0.5 * state["adults"],
        }


def test_either_rival_alone_is_a_stable_branch():
    result = pj.continuation(Rivals(), "b", (3, 5), num=20)
    ends = result.isel(point=result.b == 5)
    stable = sorted(ends.adults.values[ends.stable.values].tolist())
    np.testing.assert_allclose(stable, [[0, 1], [1.5, 0]], atol=1e-10)
    assert ends.sizes["point"] == 3


class Crowd(pj.Flow):
    """Ten competitors that overlap little, five of which cannot live at all."""

    r: float = 1.0

    def initial_state(self):
        return {"N": jnp.full(10, 0.1)}

    def rates(self, state, t):
        N = state["N"]
        return {"N": N * (jnp.where(jnp.arange(10) < 5, self.r, -1) - N - 0.1 * N.sum())}


def test_too_many_communities_to_search_are_reported():
    with pytest.warns(pj.PopjaxWarning, match="too many to search"):
        result = pj.continuation(Crowd(), "r", (1, 2), num=10)
    stable = result.isel(point=result.stable)
    np.testing.assert_allclose(stable.N, np.outer(stable.r / 1.5, np.arange(10) < 5), atol=1e-10)
    assert (stable.r.min(), stable.r.max()) == (1, 2)


class Quadratic(pj.Map):
    c: float = 0.0

    def initial_state(self):
        return {"x": 0.1}

    def step(self, state, t):
        return {"x": state["x"] ** 2 + self.c}


def test_a_map_whose_orbits_go_negative_has_its_negative_states():
    result = pj.continuation(Quadratic(), "c", (0.2, -1.3), num=30)
    np.testing.assert_allclose(result.bifurcation_value, [-0.75, -1.25], atol=1e-9)
    flip = pj.sweep(Quadratic(), {}, pj.Bifurcation(Quadratic(), "c", (0.2, -1.3), num=30))
    assert flip.bifurcation_x == pytest.approx(-0.5)


class NormalForm(pj.Flow):
    p: float = 0.0
    cubic: float = 1.0

    def initial_state(self):
        return {"x": 1.0}

    def rates(self, state, t):
        x = state["x"]
        return {"x": self.p + self.cubic * (x - x**3) - (1 - self.cubic) * x**2}


def test_a_flow_whose_orbits_go_negative_has_its_negative_states():
    result = pj.continuation(NormalForm(), "p", (-0.3, 0.3), num=20)
    ends = np.sort(result.x.values[result.p.values == 0.3])
    np.testing.assert_allclose(ends, np.sort(np.roots([-1, 0, 1, 0.3])), rtol=1e-9)
    fold = pj.continuation(NormalForm(cubic=0.0), "p", (-1, 1), num=20)
    assert fold.x.min() == pytest.approx(-1)
    np.testing.assert_allclose(fold.bifurcation_value, [0], atol=1e-10)


class Overshooting(pj.Map):
    a: float = 2.0

    def initial_state(self):
        return {"N": 0.3}

    def step(self, state, t):
        return {"N": self.a * state["N"] * (1 - state["N"])}


def test_a_population_that_overshoots_to_minus_infinity_has_no_negative_states():
    assert pj.continuation(Overshooting(), "a", (0.2, 6), num=20, max_period=1).N.min() == 0


class Delayed(pj.AgeStructured):
    tau: float = pj.param(1.0, low=0, exclusive=True)

    def stages(self):
        return {"_young": 0, "N": self.tau}

    def mortality(self, age, t, totals):
        return {"N": 1.0}

    def fertility(self, age, t, totals):
        return {"N": 160 * jnp.exp(-totals["N"])}


def test_hopf_points_beyond_the_modes_that_are_followed_are_reported():
    slope = np.log(160) - 1
    expected = (np.arccos(-1 / slope) + 2 * np.pi * np.arange(10)) / np.sqrt(slope**2 - 1)
    with pytest.warns(pj.PopjaxWarning, match="Later Hopf points"):
        result = pj.continuation(Delayed(), "tau", (0.1, 17), num=20)
    np.testing.assert_allclose(result.bifurcation_value, expected, rtol=1e-6)
