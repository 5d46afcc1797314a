import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import popjax as pj
from popjax.models import LPA, Leslie, Ricker

DENNIS = {"b": 11.68, "c_el": 0.009264, "c_ea": 0.01097, "c_pa": 0.01779}
DENNIS |= {"mu_l": 0.5129, "mu_a": 0.1108}
DEFAULTS = pj.parameters(LPA())


def lpa_equilibria(**changes):
    """Every call varies all six parameters, so that one compilation serves."""
    columns = np.broadcast_arrays(*map(np.atleast_1d, (DEFAULTS | changes).values()))
    points = pj.Points(dict(zip(DEFAULTS, columns, strict=True)))
    return pj.sweep(LPA(), points, pj.Equilibrium(), tile=64)


def lpa_jacobian(L, P, A, b, c_el, c_ea, c_pa, mu_l, mu_a):
    eggs, pupae = b * np.exp(-c_el * L - c_ea * A), np.exp(-c_pa * A)
    return np.array(
        [
            [-c_el * A * eggs, 0, eggs * (1 - c_ea * A)],
            [1 - mu_l, 0, 0],
            [0, pupae, 1 - mu_a - c_pa * P * pupae],
        ]
    )


@pytest.mark.parametrize(
    ("values", "expected", "stable"),
    [
        (DEFAULTS, (22.608088, 17.962126, 385.180984), True),
        (DENNIS, (123.96948, 60.38553, 97.01556), False),
    ],
)
def test_published_lpa_equilibria(values, expected, stable):
    result = lpa_equilibria(**values).isel(point=0)
    np.testing.assert_allclose([result.L, result.P, result.A], expected, rtol=1e-7)
    leading = max(np.linalg.eigvals(lpa_jacobian(*expected, **values)), key=abs)
    assert result.stable == stable
    assert result.growth_rate == pytest.approx(np.log(abs(leading)), abs=1e-6)
    assert result.frequency == pytest.approx(abs(np.angle(leading)), abs=1e-6)


def test_table_1_of_henson_1999():
    b_cr = DEFAULTS["mu_a"] / (1 - DEFAULTS["mu_l"])
    b = b_cr * np.array([0.5, 1 - 1e-5, 1 + 1e-5, 1.1, 1e3, 1e6])
    result = lpa_equilibria(b=b, c_el=0.0)
    assert result.status.values.tolist() == [pj.Status.NO_EQUILIBRIUM] * 2 + [0] * 4
    assert result.A[:2].isnull().all() and not result.stable[:2].any()
    A = np.log(b[2:] / b_cr) / (DEFAULTS["c_pa"] + DEFAULTS["c_ea"])
    P = DEFAULTS["mu_a"] * A * np.exp(DEFAULTS["c_pa"] * A)
    expected = [P / (1 - DEFAULTS["mu_l"]), P, A]
    np.testing.assert_allclose([result.L[2:], result.P[2:], result.A[2:]], expected, rtol=1e-8)


def test_an_equilibrium_is_found_exactly_where_one_exists():
    generator = np.random.default_rng(0)
    ranges = {"b": (0.01, 1e3), "mu_a": (1e-3, 1), "mu_l": (0.01, 0.99)}
    ranges |= dict.fromkeys(("c_el", "c_ea", "c_pa"), (1e-6, 1))
    values = {k: np.exp(generator.uniform(*np.log(span), 3000)) for k, span in ranges.items()}
    exists = values["b"] * (1 - values["mu_l"]) > values["mu_a"]
    expected = np.where(exists, 0, pj.Status.NO_EQUILIBRIUM)
    np.testing.assert_array_equal(lpa_equilibria(**values).status, expected)


@given(st.floats(-8, 6), st.floats(2, 50))
def test_the_unit_of_density_changes_nothing_else(exponent, b):
    units = np.array([1, 10.0**exponent])
    result = lpa_equilibria(b=b, **{k: DEFAULTS[k] * units for k in ("c_el", "c_ea", "c_pa")})
    np.testing.assert_allclose(result.A * units, result.A[0], rtol=1e-10)
    np.testing.assert_allclose(result.growth_rate, result.growth_rate[0], atol=1e-9)


@pytest.mark.slow
def test_gradients_agree_with_central_differences(float64):
    def outcomes(model):
        result = pj.Equilibrium()(model)
        return jnp.stack([result["A"], result["growth_rate"], result["frequency"]])

    values = DENNIS | {"mu_a": 0.8}
    slopes = jax.jit(jax.jacrev(outcomes))
    found = slopes(jax.tree.map(jnp.asarray, LPA(**values)))
    for name, value in values.items():
        pair = lpa_equilibria(**values | {name: value * np.array([1 - 1e-5, 1 + 1e-5])})
        change = [np.diff(pair[k])[0] / (2e-5 * value) for k in ("A", "growth_rate", "frequency")]
        np.testing.assert_allclose(getattr(found, name), change, rtol=1e-6)
    assert np.isnan(slopes(jax.tree.map(jnp.asarray, LPA(b=1e-3))).b).all()


def test_ricker_cycles_and_their_multipliers():
    r = np.array([5.0, 7.4, 9.0, 14.0, 23.0])
    result = pj.sweep(Ricker(), {"r": r}, pj.Cycle(2))
    assert result.status.values.tolist() == [pj.Status.NO_EQUILIBRIUM, 0, 0, 0, 0]
    assert result.stable.values.tolist() == [False, True, True, False, False]
    high, low = result.N.values[1:].T
    np.testing.assert_allclose(high + low, 2 * np.log(r[1:]), rtol=1e-10)
    np.testing.assert_allclose(r[1:] * high * np.exp(-high), low, rtol=1e-10)
    assert (high > 1.05 * low).all()
    np.testing.assert_allclose(result.multiplier_real[1:, 0], (1 - high) * (1 - low), rtol=1e-9)


class Allee(pj.Map):
    r: float = 4.0
    size: float = 1.0

    def initial_state(self):
        return {"N": 1.0}

    def step(self, state, t):
        n = state["N"] / self.size
        return {"N": self.size * self.r * n**2 / (1 + n**2)}


@pytest.mark.slow
def test_an_allee_threshold_is_passed_over():
    over = {"r": [1.5, 1.999, 2.001, 4.0], "size": [1e-5, 1.0, 3.0, 1e5]}
    result = pj.sweep(Allee(), over, pj.Equilibrium())
    assert (result.status[:2] == pj.Status.NO_EQUILIBRIUM).all()
    r = result.r[2:]
    np.testing.assert_allclose(
        result.N[2:], (r + np.sqrt(r**2 - 4)) / 2 * result["size"], rtol=1e-9
    )


@pytest.mark.slow
def test_without_search_the_nearest_equilibrium_is_given():
    result = pj.sweep(Allee(), {"initial.N": [0.01, 0.3, 5.0]}, pj.Equilibrium(search=False))
    np.testing.assert_allclose(result.N, [0, 2 - 3**0.5, 2 + 3**0.5], atol=1e-12)
    assert result.stable.values.tolist() == [True, False, True]


class InLogarithms(pj.Map):
    r: float = 2.0

    def initial_state(self):
        return {"log": 0.5}

    def step(self, state, t):
        return {"log": state["log"] + jnp.log(self.r) - jnp.exp(state["log"])}

    def observe(self, state):
        return {"N": jnp.exp(state["log"])}


class InPairs(pj.Map):
    r: float = 2.0

    def initial_state(self):
        return {"pairs": 0.5, "years": 0}

    def step(self, state, t):
        pairs = self.r * state["pairs"] * jnp.exp(-2 * state["pairs"])
        return {"pairs": pairs, "years": state["years"] + 1}

    def observe(self, state):
        return {"N": 2 * state["pairs"]}


@pytest.mark.slow
@pytest.mark.parametrize("model", [InLogarithms(), InPairs()])
def test_derived_observables_and_counters(model):
    result = pj.sweep(model, {"r": [0.5, 1.0, 1.5, np.e, 20.0]}, pj.Equilibrium())
    assert (result.status[:2] == pj.Status.NO_EQUILIBRIUM).all()
    np.testing.assert_allclose(result.N[2:], np.log(result.r[2:]), rtol=1e-12)


class UnseenPredator(pj.Flow):
    K: float = 2.0

    def initial_state(self):
        return {"x": 1.0, "y": 1.0}

    def rates(self, state, t):
        x, y = state["x"], state["y"]
        return {"x": x * (1 - x / self.K - y), "y": (x - 1) * y}

    def observe(self, state):
        return {"N": state["x"]}


@pytest.mark.slow
def test_an_abundance_that_is_not_observed_is_never_negative():
    K = np.array([0.3, 0.9, 2.0])
    result = pj.sweep(UnseenPredator(), {"K": K}, pj.Equilibrium())
    np.testing.assert_allclose(result.N.fillna(result.K), np.minimum(K, 1), rtol=1e-10)
    branches = pj.continuation(UnseenPredator(), "K", (0.3, 2))
    assert (branches.N <= branches.K + 1e-9).all()
    np.testing.assert_allclose(branches.bifurcation_value, [1], atol=1e-9)


class Forced(pj.Map):
    """Every kind of forcing here leaves N = 1 in place."""

    season: float = 0.0
    noise: float = 0.0
    shift: float = 0.0

    def initial_state(self):
        return {"N": 0.5, "key": jax.random.key(0)}

    def step(self, state, t):
        key, draw = jax.random.split(state["key"])
        r = 1.5 + self.season * (t % 2) + self.shift * (t == 50)
        r += self.noise * jax.random.normal(draw)
        return {"N": state["N"] * jnp.exp(r * (1 - state["N"])), "key": key}

    def observe(self, state):
        return {"N": state["N"]}


@pytest.mark.slow
def test_a_forced_or_random_model_has_no_equilibrium():
    points = [dict.fromkeys(("season", "noise", "shift"), 0.0) for _ in range(4)]
    for point, name in zip(points[1:], points[0], strict=True):
        point[name] = 0.1
    result = pj.sweep(Forced(), points, pj.Equilibrium())
    assert result.status.values.tolist() == [0] + [pj.Status.NO_EQUILIBRIUM] * 3
    with pytest.raises(pj.PopjaxError, match="changes with time"):
        pj.continuation(Forced(), "season", (0, 1))


class Seasonal(pj.Map):
    good: float = 4.0

    def initial_state(self):
        return {"N": 1.0}

    def step(self, state, t):
        return {"N": jnp.where(t % 2, self.good, 0.5) * state["N"] / (1 + state["N"])}


@pytest.mark.slow
def test_the_cycle_of_a_seasonal_map_starts_at_time_zero():
    result = pj.sweep(Seasonal(), {"good": [1.5, 4.0]}, pj.Cycle(2))
    assert result.status.values.tolist() == [pj.Status.NO_EQUILIBRIUM, 0]
    np.testing.assert_allclose(result.N[1], [2 / 3, 1 / 5], rtol=1e-12)


class HostAndParasitoid(pj.Map):
    a: float = 0.1

    def initial_state(self):
        return {"H": 10.0, "P": 5.0}

    def step(self, state, t):
        escape = jnp.exp(-self.a * state["P"])
        grown = state["H"] * jnp.exp(0.8 * (1 - state["H"] / 50))
        return {"H": grown * escape, "P": state["H"] * (1 - escape)}


@pytest.mark.slow
def test_rounding_near_extinction_makes_no_equilibrium():
    a = np.geomspace(1e-4, 1, 2000)
    result = pj.sweep(HostAndParasitoid(), {"a": a}, pj.Equilibrium())
    np.testing.assert_array_equal(result.status, np.where(50 * a > 1, 0, pj.Status.NO_EQUILIBRIUM))


@pytest.mark.slow
def test_a_linear_model_has_no_isolated_equilibrium():
    model = Leslie([0.0, 2.0], [0.5, 0.0]).replace({"fertility[0]": 0.5})
    result = pj.sweep(model, {"fertility[1]": [0.5, 1.0, 3.0]}, pj.Equilibrium())
    assert result.status.all() and result.N.isnull().all()


@pytest.mark.slow
def test_all_eigenvalues_in_single_precision():
    over = {"mu_a": [0.1108]}
    result = pj.sweep(LPA(**DENNIS), over, pj.Equilibrium(eigenvalues=True), dtype="float32")
    found = (result.eigenvalue_real + 1j * result.eigenvalue_imag).values[0]
    expected = np.linalg.eigvals(lpa_jacobian(123.96948, 60.38553, 97.01556, **DENNIS))
    np.testing.assert_allclose(np.sort_complex(found), np.sort_complex(expected), atol=1e-4)
    assert (np.diff(np.abs(found)) < 1e-6).all()


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_equilibrium_lowers_for_accelerators(platform):
    measure = jax.jit(jax.vmap(lambda b: pj.Equilibrium()(LPA(b=b))))
    assert jax.export.export(measure, platforms=[platform])(jnp.ones(8)).platforms == (platform,)


def test_bad_options_are_refused():
    with pytest.raises(pj.PopjaxError, match="whole number"):
        pj.Cycle(2.5)
    with pytest.raises(pj.PopjaxError, match="True or False"):
        pj.Equilibrium(eigenvalues=3)
    with pytest.raises(pj.PopjaxError, match="found for maps"):
        pj.Cycle(2)(pj.models.Logistic())
