"""Growth towards an asymptotic size, where rates vanish and the equation of growth is stiff."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import popjax as pj
from popjax.families.physiological.course import lives
from popjax.families.physiological.inspection import life_of

# Boxes 6.3.A and B of the PSPManalysis manual: p, the singular q, R and the birth rate.
SINGULAR = np.array(
    [
        [1, 0.938263361, 0.215592978, 0.0175885671],
        [0.952112206, 0.893418030, 0.215270182, 0.0168344054],
        [0.902584076, 0.846885465, 0.214960684, 0.0161012822],
    ]
)


class Indeterminate(pj.Physiological):
    """Adults put more and more of their net production into offspring."""

    q: float = 1.0
    p: float = 1.0

    def state_at_birth(self, env):
        return {"s": 0.05}

    def stages(self, i, env):
        return {"juvenile": i["s"] - 1, "adult": None}

    def shares(self, i, env, stage):
        production = 0.5 * env["R"] * i["s"] ** self.q - 0.1 * i["s"] ** self.p
        to_offspring = (i["s"] - 1) ** 2 * (5 - 2 * i["s"]) * (stage == "adult")
        return production * (1 - to_offspring), production * to_offspring

    def growth(self, i, env, stage):
        return {"s": self.shares(i, env, stage)[0]}

    def fecundity(self, i, env, stage):
        return self.shares(i, env, stage)[1] / 0.05

    def mortality(self, i, env, stage):
        return 0.01

    def impact(self, i, env, stage):
        return {"intake": env["R"] * i["s"] ** self.q}

    def initial_environment(self):
        return {"R": 2.0}

    def feedback(self, env, totals):
        return {"R": 0.1 * (2 - env["R"]) - totals["intake"]}


@pytest.mark.slow
def test_equilibria_of_indeterminate_growth():
    low = np.array([[1, 0.518672353], [1, 0.509283848], [1, 0.499855836]])
    points = [*SINGULAR[:, :2], *low, *([1, q] for q in np.linspace(0.3, 1, 26))]
    over = [{"p": p, "q": q} for p, q in points]
    found = pj.sweep(Indeterminate(), over, pj.Equilibrium(stability=False))
    assert not found.status.any()
    np.testing.assert_allclose(found.R[:3], SINGULAR[:, 2], rtol=1e-6)
    np.testing.assert_allclose(0.01 * found.N[:3], SINGULAR[:, 3], rtol=1e-6)
    np.testing.assert_allclose(found.R[3:6], [0.240531837, 0.241208400, 0.241890186], rtol=1e-6)
    assert found.R[-1] == pytest.approx(0.22, rel=1e-6)


@jax.jit
def invasion(p, q, R):
    """R0, its derivative by q, and the status."""

    def R0(q):
        course = lives(life_of(Indeterminate(q=q, p=p)), {"R": R})
        return course.lifetime.entries[0, 0], course.status[0]

    return jax.jvp(R0, (q,), (1.0,), has_aux=True)


def test_selection_gradients_of_indeterminate_growth(float64):
    # The manual's are central differences over 0.1% of q. The exact ones are from SciPy's DOP853.
    for q, R, printed, exact in [
        (1.0, 0.22, -41.44555, -41.452958),
        (0.499855836, 0.241890186, 6.227017, 6.226994),
    ]:
        assert invasion(1.0, q, R) == pytest.approx((1, exact, 0), rel=1e-6)
        rise = invasion(1.0, 1.001 * q, R)[0] - invasion(1.0, 0.999 * q, R)[0]
        assert rise / (0.002 * q) == pytest.approx(printed, rel=1e-6)
    for p, q, R, _ in SINGULAR.tolist():
        R0, below, above = (invasion(p, share * q, R)[0] for share in (1, 0.999, 1.001))
        assert (R0, (above - below) / (0.002 * q)) == pytest.approx((1, 0), abs=1e-5)
    assert not any(invasion(1.0, q, 0.24)[2] for q in np.linspace(0.1, 0.7, 61).tolist())


class Bertalanffy(pj.Physiological):
    """Offspring come from what is left for growth, less `cost`."""

    k: float = 1.0
    mu: float = 0.1
    longest: float = 3.0
    cost: float = 0.0

    def state_at_birth(self, env):
        return {"length": 1.0}

    def growth(self, i, env, stage):
        return {"length": self.k * (self.longest - i["length"])}

    def mortality(self, i, env, stage):
        return self.mu

    def fecundity(self, i, env, stage):
        return 0.1 * self.k * self.longest - 0.1 * self.k * i["length"] - self.cost


@jax.jit
def offspring(model):
    def R0(longest):
        course = lives(life_of(model.replace(longest=longest)), {})
        return course.lifetime.entries[0, 0], course.status[0]

    return jax.jvp(R0, (model.longest,), (1.0,), has_aux=True)


@given(k=st.floats(-2, 1).map(lambda x: 10**x), mu=st.floats(-5, 0).map(lambda x: 10**x))
def test_a_life_may_be_far_longer_than_its_growth(k, mu):
    with pj.precision():
        found = offspring(Bertalanffy(k=k, mu=mu))
    assert found == pytest.approx((0.2 * k / (k + mu), 0.1 * k / (k + mu), 0), rel=1e-7)


def test_a_rate_that_is_really_negative_is_still_refused(float64):
    assert offspring(Bertalanffy(cost=1e-6))[2] == pj.Status.INVALID_PARAMETERS
    over = {"cost": [0, 1e-4], "longest": np.linspace(2.1, 3.7, 8)}
    status = pj.sweep(Bertalanffy(dt=0.25, cohorts=256), over, pj.Orbit(0, 60)).status
    assert (status.T == [0, pj.Status.INVALID_PARAMETERS]).all()


class Grazer(Bertalanffy):
    """Its number, total length and resource obey three differential equations."""

    def growth(self, i, env, stage):
        return {"length": self.k * (1 + env["R"] - i["length"])}

    def fecundity(self, i, env, stage):
        return 0.5 * self.mu * i["length"]

    def impact(self, i, env, stage):
        return {"L": i["length"]}

    def initial_environment(self):
        return {"R": 2.0}

    def feedback(self, env, totals):
        return {"R": 0.02 * (3 - env["R"] - env["R"] * totals["L"])}


@pytest.mark.slow
def test_stability_where_growth_is_far_quicker_than_death(float64):
    def rates(y, k, mu=0.1):
        N, L, R = y
        births = 0.5 * mu * L
        growth = k * ((1 + R) * N - L)
        return jnp.array([births - mu * N, births + growth - mu * L, 0.02 * (3 - R - R * L)])

    speeds = [0.3, 3, 30, 300, 3e3]
    found = pj.sweep(Grazer(), {"k": speeds}, pj.Equilibrium())
    assert not found.status.any()
    for index, k in enumerate(speeds):
        cell, R = found.isel(k=index), 1 + 0.1 / k
        y = np.array([1 / 2, 1, 0]) * (3 / R - 1) + [0, 0, R]
        np.testing.assert_allclose([cell.N, cell.L, cell.R], y, rtol=1e-7)
        modes = np.linalg.eigvals(jax.jacfwd(rates)(y, k))
        leading = modes[modes.real.argmax()]
        expected = [leading.real, abs(leading.imag)]
        np.testing.assert_allclose([cell.growth_rate, cell.frequency], expected, rtol=1e-4)
