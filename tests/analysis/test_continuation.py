import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import popjax as pj
from popjax.models import LPA, LogisticMap, ResourceLeslie, Ricker

DENNIS = LPA(b=11.68, c_el=0.009264, c_ea=0.01097, c_pa=0.01779, mu_l=0.5129, mu_a=0.1108)


def assert_bifurcations(result, expected, period=None, tolerance=1e-7):
    if period:
        result = result.isel(bifurcation=result.bifurcation_period.values == period)
    assert result.bifurcation_kind.values.tolist() == [kind for kind, _ in expected]
    values = [value for _, value in expected]
    np.testing.assert_allclose(result.bifurcation_value, values, rtol=0, atol=tolerance)


@pytest.fixture(scope="module")
def ricker():
    return pj.continuation(Ricker(), "r", (0, 14.5))


def test_ricker_flips(ricker):
    flips = [("flip", value) for value in (np.e**2, 12.5092419, 14.2442493)]
    assert_bifurcations(ricker, [("branch", 1.0), *flips])
    assert ricker.bifurcation_period.values.tolist() == [1, 1, 2, 4]


def test_stability_along_the_ricker_branches(ricker):
    positive = ricker.isel(point=(ricker.period == 1) & (ricker.N > 1e-6))
    np.testing.assert_allclose(positive.N, np.log(positive.r), atol=1e-10)
    np.testing.assert_array_equal(positive.stable, positive.r < np.e**2 - 1e-9)
    extinct = ricker.isel(point=ricker.N == 0)
    assert (extinct.r.min(), extinct.r.max()) == (0, 14.5)
    np.testing.assert_array_equal(extinct.stable, extinct.r < 1 - 1e-9)
    high, low = (ricker.isel(point=(ricker.period == 2) & (ricker.phase == k)) for k in (0, 1))
    np.testing.assert_allclose(high.N.values + low.N.values, 2 * np.log(low.r), rtol=1e-9)


def test_options_limit_the_branches():
    assert pj.continuation(Ricker(), "r", (2, 15), max_period=2).period.max() == 2
    alone = pj.continuation(Ricker(), "r", (0, 15), switch=False)
    assert_bifurcations(alone, [("branch", 1.0), ("flip", np.e**2)])


def test_a_range_without_a_positive_equilibrium_gives_the_extinct_state():
    result = pj.continuation(Ricker(), "r", (0.1, 0.9))
    assert (result.N == 0).all() and result.stable.all() and result.sizes["bifurcation"] == 0


@pytest.mark.parametrize("span", [(0.001, 1), (1, 0)])
def test_lpa_along_adult_mortality(span):
    result = pj.continuation(DENNIS, "mu_a", span)
    expected = [("flip", 0.01149816), ("flip", 0.35743615), ("neimark-sacker", 0.75463825)]
    assert_bifurcations(result, expected if span[0] < span[1] else expected[::-1], 1, 1e-8)
    # One 2-cycle joins the two flips, and is followed once.
    cycle = result.isel(point=(result.period == 2) & (result.phase == 0))
    assert len(np.unique(cycle.branch)) == 1
    np.testing.assert_allclose(sorted(cycle.mu_a[[0, -1]]), [0.01149816, 0.35743615], atol=1e-8)


@pytest.mark.parametrize("span", [(0, 1.5), (1.5, 0.05)])
@pytest.mark.slow
def test_resource_leslie_from_either_end(span):
    expected = [("branch", 0.21792079), ("neimark-sacker", 1.12759455)]
    result = pj.continuation(ResourceLeslie(), "e2", span)
    assert_bifurcations(result, expected if span[0] < span[1] else expected[::-1], tolerance=1e-8)
    assert result.N.min() >= 0


def test_the_result_is_stored_and_drawn(ricker, tmp_path):
    for result in (ricker, ricker.isel(bifurcation=[])):
        pj.save(result, tmp_path / "x.zarr", overwrite=True)
        result.to_netcdf(tmp_path / "x.nc", engine="h5netcdf")
        assert pj.load(tmp_path / "x.zarr").equals(result)
        axis = pj.plot(xr.load_dataset(tmp_path / "x.nc", engine="h5netcdf"))
        marked = [line.get_xdata()[0] for line in axis.lines if line.get_marker() != "None"]
        assert marked == result.bifurcation_value.values.tolist()
        assert {line.get_linestyle() for line in axis.lines} >= {"-", "--"}


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (("rr", (1, 2)), {}, "Did you mean 'r'"),
        (("r", (2, 2)), {}, "two different values"),
        (("r", 5), {}, "two finite numbers"),
        (("r", (1, np.inf)), {}, "two finite numbers"),
        (("r", (-1, 2)), {}, "out of bounds"),
        ((["r", "c"], (1, 2)), {}, "pj.boundary"),
        (("r", (1, 2)), {"num": 2}, "at least 10"),
        (("r", (1, 2)), {"max_period": 0}, "whole number"),
    ],
)
def test_bad_input_is_refused(arguments, options, message):
    with pytest.raises(pj.PopjaxError, match=message):
        pj.continuation(Ricker(), *arguments, **options)


@pytest.mark.slow
def test_the_logistic_cascade():
    result = pj.continuation(LogisticMap(), "a", (0, 4), max_period=16)
    flips = (3, 1 + 6**0.5, 3.5440903596, 3.5644072661, 3.5687594195)
    assert_bifurcations(result, [("branch", 1), *(("flip", a) for a in flips)], tolerance=1e-9)


class Curved(pj.Flow):
    """One equation, chosen by name, in a density of the given size."""

    shape: str = "allee"
    p: float = 1.0
    size: float = 1.0

    def initial_state(self):
        return {"N": 2.0}

    def rates(self, state, t):
        n, p = state["N"] / self.size, self.p
        rates = {
            "budworm": p * n * (1 - n / 10) - n**2 / (1 + n**2),
            "isola": n * (1 - (n - 3) ** 2 - (p - 2) ** 2),
            "pitchfork": (p - 1) * (n - 2 - p) - (n - 2 - p) ** 3,
            "backward": n * (p - 1 + 0.1 * n - n**2),
        }
        return {"N": self.size * rates[self.shape]}


@pytest.mark.slow
@pytest.mark.parametrize("size", [1e-6, 1.0, 1e4])
def test_hysteresis_at_any_scale(size):
    result = pj.continuation(Curved("budworm", size=size), "p", (0.1, 1))
    n = np.sort(np.roots([2, -10, 0, 10]))[:0:-1]
    assert_bifurcations(result, [("fold", p) for p in 2 * n**3 / (1 + n**2) ** 2], tolerance=1e-10)
    between = (size * n[1] * (1 - 1e-6) < result.N) & (size * n[0] * (1 + 1e-6) > result.N)
    np.testing.assert_array_equal(result.stable, ~between)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "expected"),
    [
        ("isola", [("fold", 1), ("fold", 3)]),
        ("pitchfork", [("branch", 1)]),
        ("backward", [("fold", 0.9975), ("branch", 1)]),
    ],
)
def test_loops_pitchforks_and_backward_branches(shape, expected):
    assert_bifurcations(pj.continuation(Curved(shape), "p", (0, 4)), expected, tolerance=1e-9)


class Enriched(pj.Flow):
    K: float = 2.0
    d: float = 0.5

    def initial_state(self):
        return {"x": 1.0, "y": 1.0}

    def rates(self, state, t):
        x, y = state["x"], state["y"]
        return {"x": x * (1 - x / self.K) - x * y / (1 + x), "y": (x / (1 + x) - self.d) * y}


@pytest.mark.slow
def test_the_paradox_of_enrichment():
    result = pj.continuation(Enriched(), "K", (0.2, 6))
    assert_bifurcations(result, [("branch", 1), ("hopf", 3)], tolerance=1e-9)
    assert result.bifurcation_frequency[1] == pytest.approx(6**-0.5, rel=1e-8)


@pytest.mark.slow
def test_a_neutral_centre_is_neither_stable_nor_a_hopf_point():
    result = pj.continuation(pj.models.LotkaVolterra(), "r_x", (0.5, 3))
    assert result.sizes["bifurcation"] == 0 and not result.stable.any()


class NarrowWindow(pj.Map):
    p: float = 0.0

    def initial_state(self):
        return {"N": 0.5}

    def step(self, state, t):
        return {"N": state["N"] * jnp.exp((2 + 1e-8 - (self.p - 0.4) ** 2) * (1 - state["N"]))}


@pytest.mark.slow
def test_a_window_narrower_than_a_step_is_found():
    result = pj.continuation(NarrowWindow(), "p", (0, 1), max_period=1)
    assert_bifurcations(result, [("flip", 0.3999), ("flip", 0.4001)], tolerance=1e-9)


@pytest.mark.slow
def test_a_linear_model_has_only_its_threshold():
    model = pj.models.Leslie([0.5, 2.0], [0.5])
    result = pj.continuation(model, "fertility[1]", (0.1, 4))
    assert_bifurcations(result, [("branch", 1)])
    assert (result.N == 0).all()


HENSON = LPA(c_el=0.0, c_ea=0.01, c_pa=0.09, mu_l=0.5128)


@pytest.mark.slow
def test_the_boundaries_of_henson_1999_and_their_picture():
    over = {"mu_a": np.linspace(0.3, 1, 8), "b": np.linspace(0.1, 40, 8)}
    result = pj.boundary(HENSON, over, lines=3, num=40)
    curves = {part.kind.values[0]: part for _, part in result.groupby("curve")}
    assert len(curves) == len(np.unique(result.curve)) == 3
    branch, flip, loop = (curves[kind] for kind in ("branch", "flip", "neimark-sacker"))
    np.testing.assert_allclose(branch.b, branch.mu_a / 0.4872, rtol=1e-9)
    np.testing.assert_allclose(flip.b, flip.mu_a / 0.4872 * np.exp(2 / flip.mu_a), rtol=1e-9)
    mu, A, z = loop.mu_a.values, loop.A.values, np.exp(1j * loop.frequency.values)
    cubic = z**3 - (1 - mu - mu * 0.09 * A) * z**2 - mu * (1 - 0.01 * A)
    np.testing.assert_allclose(cubic, 0, atol=1e-8)
    # The curve of invariant loops ends on the flip curve, which beyond it decides nothing.
    np.testing.assert_allclose(sorted(mu[[0, -1]]), [0.7, 1], atol=1e-5)
    np.testing.assert_array_equal(flip.changes_stability, flip.mu_a < 0.7)

    grid = xr.Dataset({"stable": (("b", "mu_a"), np.eye(8, dtype=bool))}, over)
    axis = pj.plot(result, ax=pj.plot(grid))
    assert axis.get_xlabel() == "b" and max(max(line.get_xdata()) for line in axis.lines) == 40


@pytest.mark.slow
def test_boundaries_of_flows():
    result = pj.boundary(Enriched(), {"d": (0.1, 0.7), "K": (0.05, 8)}, lines=2, num=20)
    assert sorted(part.kind.values[0] for _, part in result.groupby("curve")) == ["branch", "hopf"]
    x = result.d / (1 - result.d)
    np.testing.assert_allclose(result.K, np.where(result.kind == "hopf", 1 + 2 * x, x), rtol=1e-9)
    none = pj.boundary(Enriched(), {"d": (0.1, 0.2), "K": (0.5, 1)}, lines=2, num=20)
    assert none.sizes["point"] == 0 and not pj.plot(none).lines


class Cusp(pj.Flow):
    r: float = 0.5
    K: float = 10.0

    def initial_state(self):
        return {"N": 1.0}

    def rates(self, state, t):
        n = state["N"]
        return {"N": self.r * n * (1 - n / self.K) - n**2 / (1 + n**2)}


@pytest.mark.slow
def test_a_fold_curve_passes_through_its_cusp():
    result = pj.boundary(Cusp(), {"K": (2, 20), "r": (0.1, 1)}, lines=3, num=30)
    n = result.N
    assert set(result.curve.values) == {0} and n.min() < 3**0.5 < n.max()
    np.testing.assert_allclose(result.r, 2 * n**3 / (1 + n**2) ** 2, rtol=1e-9)
    np.testing.assert_allclose(result.K, 2 * n**3 / (n**2 - 1), rtol=1e-9)


def test_boundary_refuses_bad_input():
    with pytest.raises(pj.PopjaxError, match="two parameters"):
        pj.boundary(LPA(), {"b": (1, 2)})
    with pytest.raises(pj.PopjaxError, match="Did you mean 'hopf'"):
        pj.boundary(LPA(), {"b": (1, 2), "mu_a": (0, 1)}, kind="Hopf")


@pytest.mark.slow
def test_the_gradient_of_a_bifurcation_point(float64):
    point = pj.Bifurcation(DENNIS, "mu_a", (0.001, 1), "neimark-sacker", max_period=1)
    both = jax.jit(jax.value_and_grad(lambda model: point(model)["bifurcation_value"]))

    def at(model):
        return jax.tree.map(float, both(jax.tree.map(jnp.asarray, model)))

    value, slopes = at(DENNIS)
    assert value == pytest.approx(0.75463825, abs=1e-8) and slopes.mu_a == 0
    for name in ("b", "c_el", "c_ea", "c_pa", "mu_l"):
        step = 1e-5 * getattr(DENNIS, name)
        low, high = (
            at(DENNIS.replace({name: getattr(DENNIS, name) + h}))[0] for h in (-step, step)
        )
        assert getattr(slopes, name) == pytest.approx((high - low) / (2 * step), rel=1e-6)
    moved = pj.continuation(DENNIS.replace(b=20.0), "mu_a", (0.001, 1), max_period=1)
    assert at(DENNIS.replace(b=20.0))[0] == pytest.approx(
        moved.bifurcation_value.values[-1], abs=1e-9
    )


@pytest.mark.slow
def test_a_bifurcation_point_is_swept_until_it_ceases_to_exist():
    fold = pj.Bifurcation(Cusp(), "r", (0.1, 1), "fold", index=1)
    result = pj.sweep(Cusp(), {"K": [4.0, 5.5, 10.0, 100.0]}, fold)
    assert result.status.values.tolist() == [pj.Status.NO_EQUILIBRIUM, 0, 0, 0]
    n = np.array([np.sort(np.roots([2, -K, 0, K]))[1] for K in result.K.values[1:]])
    np.testing.assert_allclose(result.bifurcation_value[1:], 2 * n**3 / (1 + n**2) ** 2, rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "parameter", "span", "index", "name", "slope"),
    [
        (Enriched(), "K", (0.2, 6), 0, "d", 4.0),
        (Enriched(), "K", (0.2, 6), 1, "d", 8.0),
        (Curved("pitchfork"), "p", (0, 4), 0, "size", 0.0),
        (Ricker(), "r", (2, 13), 1, "c", 0.0),
    ],
)
def test_each_kind_of_point_is_differentiable(model, parameter, span, index, name, slope):
    def value(model_to_measure):
        point = pj.Bifurcation(model, parameter, span, index=index)
        return point(model_to_measure)["bifurcation_value"]

    assert getattr(jax.jit(jax.grad(value))(model), name) == pytest.approx(slope, abs=1e-4)


@pytest.mark.slow
def test_the_sensitivity_of_a_bifurcation_point():
    measure = pj.Sensitivity(pj.Bifurcation(Ricker(), "r", (2, 9)), wrt=["c"])
    result = pj.sweep(Ricker(), {"c": [1.0, 3.0]}, measure)
    np.testing.assert_allclose(result.bifurcation_N_elasticity, -1, rtol=1e-10)
    np.testing.assert_allclose(result.bifurcation_value_sensitivity, 0, atol=1e-10)


def test_a_missing_bifurcation_is_explained():
    with pytest.raises(pj.PopjaxError, match=r"The range holds: flip at 7\.38906"):
        pj.Bifurcation(Ricker(), "r", (2, 9), "fold")
