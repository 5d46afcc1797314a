"""Each kind of ingredient against a closed form, and what bad life histories give."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.linalg import expm

import popjax as pj
from popjax.families.physiological.course import lives
from popjax.families.physiological.inspection import life_of
from popjax.numerics import legendre


class Ageless(pj.Physiological):
    mu: float = 0.1
    beta: float = 0.2

    def mortality(self, i, env, stage):
        return self.mu

    def fecundity(self, i, env, stage):
        return self.beta


class Grower(Ageless):
    """Two states, a threshold on their product, a jump that may be misplaced, and a last age."""

    mature: float = 3.0
    jump: float = 0.0
    oldest: float = 40.0

    def state_at_birth(self, env):
        return {"age": 0.0, "size": 1.0}

    def stages(self, i, env):
        return {"young": i["size"] ** 2 - self.mature**2, "old": i["age"] - self.oldest}

    def growth(self, i, env, stage):
        return {"size": 0.2 * i["size"] if stage == "young" else 0}

    def mortality(self, i, env, stage):
        return self.mu + jnp.where(i["size"] > 2, self.jump, 0)

    def fecundity(self, i, env, stage):
        return self.beta if stage == "old" else 0


class Cumulative(pj.Physiological):
    slip: float = 0.0

    def state_at_birth(self, env):
        return {"size": 1.0}

    def growth_curve(self, i, env, stage, time):
        return {"size": 3 - (3 - i["size"]) * jnp.exp(-0.5 * time)}

    def survival(self, i, env, stage, time):
        return jnp.exp(-0.1 * time - self.slip * time**2)

    def offspring(self, i, env, stage, time):
        return -3 * jnp.expm1(-0.1 * time) / 0.1 + (3 - i["size"]) * jnp.expm1(-0.6 * time) / 0.6


@jax.jit
def life(model):
    course = lives(life_of(model), {})
    return course.lifetime.entries[0, 0], course.status[0]


def test_thresholds_are_exact_and_smooth(float64):
    def exact(mature):
        return 2 * (mature**-0.5 - np.exp(-4))

    assert life(Grower()) == pytest.approx((exact(3), 0), rel=1e-9)
    slopes = jax.jit(jax.grad(lambda model: life(model)[0]))(Grower())
    assert slopes.mature == pytest.approx(-(3**-1.5), rel=1e-8)
    assert slopes.oldest == pytest.approx(0.2 * np.exp(-4), rel=1e-8)
    assert life(Grower(mature=0.5))[0] == pytest.approx(exact(1), rel=1e-9)


def test_bad_life_histories_get_a_status(float64):
    assert life(Grower(mu=0.0, oldest=1e300))[1] == pj.Status.INVALID_PARAMETERS
    assert life(Grower(mu=-0.01))[1] == pj.Status.INVALID_PARAMETERS
    assert life(Grower(beta=-1.0))[1] == pj.Status.INVALID_PARAMETERS
    assert life(Grower(jump=0.1))[1] == pj.Status.NOT_DIFFERENTIABLE


def test_cumulative_ingredients(float64):
    assert life(Cumulative()) == pytest.approx((3 / 0.1 - 2 / 0.6, 0), rel=1e-8)
    assert life(Cumulative(slip=0.01))[1] == pj.Status.INVALID_PARAMETERS


def test_legendre_coefficients_of_an_exponential(float64):
    def coefficient(z, k):
        def integrand(u):
            return np.exp(-z * u) * legendre.polynomials(np.array([u]))[0, k]

        return (2 * k + 1) * quad(integrand, 0, 1, complex_func=True, limit=200)[0]

    points = np.array([0, 0.3 - 1j, 1.99j, 2.01j, -5 + 3j, 2 + 150j])
    values, slopes = jax.jit(lambda z: jax.jvp(legendre.exponential, (z,), (0 * z + 1,)))(points)
    for z, value, slope in zip(points, np.asarray(values), np.asarray(slopes), strict=True):
        assert value[:-1] == pytest.approx([coefficient(z, k) for k in range(8)], abs=1e-8)
        change = [(coefficient(z + 1e-4, k) - coefficient(z - 1e-4, k)) / 2e-4 for k in range(8)]
        assert slope[:-1] == pytest.approx(change, abs=1e-6)


class Ageing(Ageless):
    slope: float = 0.0

    def mortality(self, i, env, stage):
        return self.mu + self.slope * i["age"]


def test_a_full_pool_conserves_numbers_and_says_so():
    with pytest.warns(pj.PopjaxWarning, match="pool-full"):
        run = pj.simulate(Ageing(beta=0.1, dt=0.125, cohorts=8), 20)
    assert run["N"].values == pytest.approx(1, rel=1e-3)
    with pytest.warns(pj.PopjaxWarning, match="invalid-parameters"):
        pj.simulate(Ageing(slope=-1.0, dt=0.125, cohorts=8), 20)
    with pytest.warns(pj.PopjaxWarning, match="step-too-coarse"):
        pj.simulate(Ageing(beta=20.0, dt=0.125, cohorts=8), 20)


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"mortality": pj.Physiological.mortality}, "needs mortality"),
        ({"fecundity": lambda *_: None}, "in every stage"),
        ({"fecundity": lambda *_: [1.0, 2.0]}, "one to a state at birth"),
        ({"mortality": lambda self, i, env, stage: i["agee"]}, "Did you mean 'age'"),
        ({"mortality": lambda self, i, env, stage: 1 if i["age"] > 1 else 0}, "jnp.where"),
        ({"state_at_birth": lambda *_: {"size": 1.0}}, "growth gives"),
        ({"stages": lambda *_: {"a": None, "b": None}}, "only the last"),
        ({"initial_environment": lambda _: {"R": 1.0}}, "how 'R' changes"),
        ({"feedback": lambda *_: {"R": 1.0}}, "lacks 'R'"),
        ({"impact": lambda *_: {"N": 1.0}}, "twice"),
        ({"initial_population": lambda *_: {"age": 1.0}}, "age and number"),
    ],
)
def test_slips_in_a_life_history_are_explained(methods, message):
    with pytest.raises(pj.PopjaxError, match=message):
        pj.simulate(type("Slip", (Ageless,), methods)(), 1)


@pytest.mark.parametrize("options", [{"dt": 0}, {"cohorts": 1.5}, {"bins": ("age", 5, 1, 10)}])
def test_bad_options(options):
    with pytest.raises(pj.PopjaxError, match=next(iter(options))):
        Ageless(**options)


JUMPS = np.array([[0, 0.3, 0.1], [0.05, 0, 0.2], [0, 0.1, 0]])
DEATHS = np.array([0.2, 0.1, 0.15])
OFFSPRING = np.array([[0, 0], [0.1, 0.05], [0.3, 0.2]])
GENERATOR = (JUMPS - np.diag(JUMPS.sum(axis=1) + DEATHS) + np.pad(OFFSPRING, ((0, 0), (0, 1)))).T


class Classes(pj.Physiological):
    """Three size classes with random moves between them, and births into the first two."""

    def state_at_birth(self, env):
        return {"size": [0.0, 1.0]}

    def destinations(self, env):
        return {"size": [0.0, 1.0, 2.0]}

    def stages(self, i, env):
        return {"small": i["size"] - 0.5, "medium": i["size"] - 1.5, "large": None}

    def growth(self, i, env, stage):
        return {"size": 0}

    def transitions(self, i, env, stage):
        return JUMPS[CLASS[stage]]

    def mortality(self, i, env, stage):
        return DEATHS[CLASS[stage]]

    def fecundity(self, i, env, stage):
        return OFFSPRING[CLASS[stage]]


CLASS = {"small": 0, "medium": 1, "large": 2}


@pytest.mark.slow
def test_transition_kernel_and_several_states_at_birth():
    values, vectors = np.linalg.eig(GENERATOR)
    structure = vectors[:, values.real.argmax()].real
    result = pj.sweep(Classes(), {}, pj.Demography())
    assert result["growth_rate"] == pytest.approx(values.real.max(), abs=1e-8)
    assert result["stable_structure"].values == pytest.approx(structure / structure.sum())
    end = pj.simulate(Classes(dt=0.125, cohorts=4), 10).isel(time=-1)
    expected = expm(10 * GENERATOR) @ [0.5, 0.5, 0]
    assert [end[name].item() for name in CLASS] == pytest.approx(expected, rel=1e-3)
