import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import popjax as pj
from popjax.models import LPA, BatchCulture, Leslie, Logistic, Matrix, Portugal, ResourceLeslie

WHALE = np.array(
    [
        [0, 0.0043, 0.1132, 0],
        [0.9775, 0.9111, 0, 0],
        [0, 0.0736, 0.9534, 0],
        [0, 0, 0.0452, 0.9804],
    ]
)


def demography(model, **options):
    return pj.sweep(model, {}, pj.Demography(**options))


def test_killer_whale():
    found = demography(Matrix(WHALE))
    assert found["lambda"] == pytest.approx(1.025441326, abs=1e-9)
    assert float(found.R0) == pytest.approx(2.013144, abs=1e-6)
    assert found.generation_time == pytest.approx(np.log(2.013144) / np.log(1.025441326), rel=1e-6)

    values, right = np.linalg.eig(WHALE)
    first, second = np.argsort(-np.abs(values))[:2]
    w, v = right[:, first].real, np.linalg.inv(right)[first].real
    np.testing.assert_allclose(found.stable_structure, w / w.sum(), atol=1e-13)
    np.testing.assert_allclose(found.reproductive_value, v / v[0], atol=1e-12)
    np.testing.assert_allclose(found.sensitivity, np.outer(v, w), atol=1e-12)
    assert found.damping_ratio == pytest.approx(abs(values[first] / values[second]))
    assert found.elasticity.sum() == pytest.approx(1)
    assert found.elasticity.dims == ("to_stage", "from_stage")
    assert list(found.stage) == ["N1", "N2", "N3", "N4"]


def test_imprimitive():
    matrix = np.diag([0.5, 0.4, 0.3], -1)
    matrix[0, 3] = 40
    found, root = demography(Matrix(matrix)), 2.4**0.25
    assert found["lambda"] == pytest.approx(root, rel=1e-13)
    assert [found.R0, found.generation_time, found.damping_ratio] == pytest.approx([2.4, 4, 1])
    structure = np.array([1, 0.5, 0.2, 0.06]) / root ** np.arange(4)
    np.testing.assert_allclose(found.stable_structure, structure / structure.sum())


@pytest.mark.filterwarnings("ignore:R0 is NaN")
def test_defective():
    # Two copies of one life cycle, the first feeding the second, with their classes interleaved.
    block = np.array([[0.2, 2.0], [0.5, 0.2]])
    order = [2, 0, 3, 1]
    matrix = np.block([[block, 0 * block], [block / 7, block]])[order][:, order]
    found = demography(Matrix(matrix))
    assert found["lambda"] == pytest.approx(1.2, rel=1e-14)
    np.testing.assert_allclose(found.stable_structure, [2 / 3, 0, 1 / 3, 0], atol=1e-10)
    np.testing.assert_allclose(found.reproductive_value, [0, 1, 0, 2], atol=1e-10)
    assert found.sensitivity.isnull().all()


def test_an_immortal_class_that_never_breeds_leaves_r0_defined():
    matrix = WHALE.copy()
    matrix[3, 3] = 1
    assert float(demography(Matrix(matrix)).R0) == pytest.approx(2.013144, abs=1e-6)


def test_no_births():
    found = demography(Matrix(np.diag([0.5, 0.4, 0.3], -1)))
    assert (found.status, found["lambda"], found.R0) == (0, 0, 0)
    assert found.generation_time.isnull()


@pytest.mark.slow
def test_generation_time_is_continuous_through_a_stationary_population():
    fertility = 1 + np.array([-1e-4, -1e-7, 0, 1e-11, 1e-4])
    found = pj.sweep(Leslie([0.5, 1], [0.5]), {"fertility[1]": fertility}, pj.Demography())
    R0 = 0.5 + fertility / 2
    np.testing.assert_allclose(found.R0, R0, rtol=1e-13)
    np.testing.assert_allclose(found.generation_time, 1.5, rtol=1e-4)
    assert found.generation_time[2] == pytest.approx(1.5, rel=1e-12)


@given(arrays(float, (4, 4), elements=st.sampled_from([0, 0, 0, 0.1, 0.5, 0.9, 3, 1e4])))
@pytest.mark.filterwarnings("ignore:.*Say what the births")
def test_any_non_negative_matrix(matrix):
    found = demography(Matrix(matrix))
    root, w, v = float(found["lambda"]), found.stable_structure, found.reproductive_value
    assert found.status == 0
    assert root == pytest.approx(np.abs(np.linalg.eigvals(matrix)).max(), rel=1e-3, abs=1e-3)
    if root:
        np.testing.assert_allclose(matrix @ w.values, root * w, atol=1e-9 * root)
        np.testing.assert_allclose(v.values @ matrix, root * v, atol=1e-9 * root * float(v.max()))
    if np.isfinite(found.R0) and abs(root - 1) > 1e-9:
        assert (found.R0 > 1) == (root > 1)


@pytest.mark.slow
def test_what_counts_as_fertility():
    matrix = np.array([[0.3, 2.0], [0.5, 0.6]])
    stasis = 2 * 0.5 / (0.7 * 0.4)
    assert float(demography(Matrix(matrix)).R0) == pytest.approx(stasis)
    row = demography(Matrix(matrix), fertility=[[True, True], [False, False]])
    assert float(row.R0) == pytest.approx(0.3 + 2 * 0.5 / 0.4)
    assert float(demography(Leslie([0.3, 2], [0.5, 0.6])).R0) == pytest.approx(float(row.R0))


def test_lpa_at_low_density():
    model = LPA()
    found = demography(model)
    assert list(found.stage) == ["L", "P", "A"]
    assert float(found.R0) == pytest.approx(model.b * (1 - model.mu_l) / model.mu_a, rel=1e-12)
    roots = np.roots([1, model.mu_a - 1, 0, -model.b * (1 - model.mu_l)])
    assert found["lambda"] == pytest.approx(np.abs(roots).max(), rel=1e-13)


@pytest.mark.slow
def test_a_resource_is_held_where_it_rests():
    model = ResourceLeslie(initial={"R": 3.0})
    found = pj.sweep(model, {"e2": [0.21792079, 1.3]}, pj.Demography())
    survival = 100 / 101
    np.testing.assert_allclose(found.R0, found.e2 * survival + 0.8 * survival**2)
    assert found.growth_rate[0] == pytest.approx(0, abs=1e-8)


class Clipped(pj.Map):
    r: float = 3.0
    inflow: float = 0.0

    def initial_state(self):
        return {"N": 0.1}

    def step(self, state, t):
        N = state["N"]
        return {"N": jnp.maximum(self.r * N * (1 - N**0.5), 0) + self.inflow}


def test_a_users_map_with_a_kink_at_zero_or_with_immigration():
    found = pj.sweep(Clipped(), {"inflow": [0, 0.01]}, pj.Demography())
    assert [found["lambda"][0], found.R0[0], found.generation_time[0]] == pytest.approx([3, 3, 1])
    assert list(found.status) == [0, pj.Status.INVALID_PARAMETERS]
    assert found.growth_rate[1].isnull()


class Stages(pj.Flow):
    b: float = 2.0

    def initial_state(self):
        return {"juveniles": 1.0, "adults": 1.0}

    def rates(self, state, t):
        J, A = state["juveniles"], state["adults"]
        return {"juveniles": self.b * A / (1 + A) - 0.7 * J, "adults": 0.5 * J - 0.25 * A}


@pytest.mark.slow
def test_flows():
    found = demography(Stages())
    low, high = np.sort(np.linalg.eigvals([[-0.7, 2], [0.5, -0.25]]))
    assert [found.growth_rate, found.damping_ratio] == pytest.approx([high, np.exp(high - low)])
    assert float(found.R0) == pytest.approx(2 * 0.5 / 0.7 / 0.25)
    with pytest.warns(pj.PopjaxWarning, match="R0 is NaN.*net rate.*fertility="):
        logistic = demography(Logistic(r=0.3))
    assert logistic.growth_rate == pytest.approx(0.3)
    assert logistic.R0.isnull()


@pytest.mark.slow
def test_flows_with_an_environment():
    found = demography(BatchCulture())
    assert [found.growth_rate, found.R0] == pytest.approx([8.99, 900])
    with pytest.warns(pj.PopjaxWarning, match="R0 is NaN"):
        invasion = demography(pj.models.Competition(r_x=0.01), population="y")
    assert invasion.growth_rate == pytest.approx(1 - 0.01 * 15)


@pytest.mark.slow
def test_many_classes_keep_their_names_and_order():
    fertility, survival = np.linspace(0, 1, 12), np.full(11, 0.8)
    found = demography(Leslie(fertility, survival))
    assert list(found.stage) == [f"N{i}" for i in range(1, 13)]
    assert float(found.R0) == pytest.approx(fertility @ 0.8 ** np.arange(12))


@pytest.mark.slow
def test_gradients_agree_with_central_differences(float64):
    def summary(matrix):
        found = pj.Demography()(Matrix(matrix))
        names = ("lambda", "R0", "generation_time", "damping_ratio")
        return jnp.hstack([*(found[name] for name in names), found["stable_structure"]])

    direction = np.random.RandomState(0).uniform(size=(4, 4)) * (WHALE > 0)
    compiled = jax.jit(summary)
    expected = (compiled(WHALE + 1e-7 * direction) - compiled(WHALE - 1e-7 * direction)) / 2e-7
    slopes = jax.jit(jax.jacrev(summary))(WHALE)
    np.testing.assert_allclose((slopes * direction).sum(axis=(1, 2)), expected, rtol=1e-6)
    np.testing.assert_allclose(slopes[0], demography(Matrix(WHALE)).sensitivity, atol=1e-12)


def test_portugal():
    end = pj.simulate(Portugal(), 11).isel(time=-1)
    assert pytest.approx([99_962, 9_835_444], abs=0.5) == [end.B, end.N]
    with pytest.raises(pj.PopjaxError, match="time="):
        demography(Portugal())
    found = demography(Portugal(), time=11)
    (_, e), (beta, alpha) = found.projection_matrix.values
    assert e == pytest.approx(0.00979232 + 5.65086e6 / (3.93899e8 + 65**5.63644))
    assert float(found.R0) == pytest.approx(e * beta / (1 - alpha))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fertility": [(0, 3)]}, "Indices start at 0"),
        ({"fertility": [0.5, 1.0]}, "parameters that make births"),
        ({"fertility": "births"}, "no parameter 'births'"),
        ({"population": "a"}, "Did you mean 'A'"),
        ({"time": "now"}, "finite number"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(pj.PopjaxError, match=message):
        demography(LPA(), **options)


@pytest.mark.parametrize("matrix", [[[1, -1], [1, 0]], [[1, 2, 3], [4, 5, 6]]])
def test_a_negative_or_non_square_matrix_is_refused(matrix):
    with pytest.raises(pj.PopjaxError):
        demography(Matrix(matrix))


def test_the_picture_shows_the_structure_and_the_elasticities():
    found = demography(Matrix(WHALE))
    structure, _, elasticity = pj.plot(found)
    heights = [bar.get_height() for bar in structure.patches]
    np.testing.assert_allclose(heights, found.stable_structure)
    np.testing.assert_allclose(elasticity.images[0].get_array(), found.elasticity)
