import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import popjax as pj
from popjax.families.stochastic.draws import binomial, normals, poisson

REPLICATES = {"replicate": range(4000)}
ONE_STEP = pj.Orbit(0, 1)


class Linear(pj.Map):
    r: float = pj.param(1.0, low=0)

    def initial_state(self):
        return {"N": 1}

    def step(self, state, t):
        return {"N": self.r * state["N"]}


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_counts_have_the_right_distributions(dtype):
    """Either side of each step of the exact distribution function, within 1e-5."""
    draw_poisson, draw_binomial = jax.jit(poisson), jax.jit(binomial)
    cases = [(stats.poisson(m), draw_poisson, [m]) for m in (0.01, 3.0, 29.9, 30.1, 100.0, 2e3)]
    for n, p in [(1, 0.5), (7, 0.9), (59, 0.5), (61, 0.5), (61, 0.505), (200, 0.84), (3000, 0.3)]:
        cases.append((stats.binom(n, p), draw_binomial, [float(n), p]))
    for exact, draw, arguments in cases:
        levels = np.unique(exact.cdf(exact.ppf(np.linspace(1e-4, 1 - 1e-4, 100))))
        shares = np.resize(np.concatenate([levels - 1e-5, levels + 1e-5]), 200).clip(1e-6, 1 - 1e-5)
        slack = 1e-5 * (dtype == "float32") * exact.mean() / 100
        with pj.precision(dtype):
            counts = np.asarray(draw(stats.norm.ppf(shares), *arguments))
        assert (exact.ppf(np.maximum(shares - slack, 0)) <= counts).all(), arguments
        assert (counts <= exact.ppf(np.minimum(shares + slack, 1))).all(), arguments


def test_counts_at_the_extremes():
    z = jnp.array([-6.3, 0.0, 6.3])
    draw = jax.jit(binomial)
    for trials, p, expected in [(0.0, 0.3, 0), (50.0, 0.0, 0), (50.0, 1.0, 50), (4.8, 1.0, 5)]:
        assert (draw(z, trials, p) == expected).all()
    assert draw(z, 3.0, 0.4).tolist() == [0, 1, 3]
    draw = jax.jit(poisson)
    assert (draw(z, 0.0) == 0).all()
    assert np.isnan(draw(z, -1.0)).all()
    assert 18 <= draw(z, 5.0)[2] <= 26


def test_variates_are_normal_and_alike_in_both_precisions():
    draws = []
    for dtype in ("float64", "float32"):
        with pj.precision(dtype):
            draws.append(
                np.asarray(jax.jit(normals, static_argnums=1)(jax.random.key(0), (20000,)))
            )
    assert stats.kstest(draws[0], "norm").pvalue > 0.01
    np.testing.assert_allclose(*draws, atol=1e-5)


def test_environmental_noise_is_a_random_walk_of_the_log():
    runs = pj.sweep(pj.Noisy(Linear(1.1), 0.3), REPLICATES, pj.Orbit(0, 4))
    changes = np.diff(np.log(runs.N.values))
    np.testing.assert_allclose(changes.mean(axis=0), np.log(1.1), atol=0.02)
    np.testing.assert_allclose(np.cov(changes.T), 0.09 * np.eye(4), atol=0.008)
    assert abs(np.corrcoef(changes[:-1, 0], changes[1:, 0])[0, 1]) < 0.06


@pytest.mark.parametrize(("scale", "to"), [("sqrt", np.sqrt), ("raw", np.asarray)])
def test_noise_by_entry_on_another_scale(scale, to):
    model = pj.Noisy(pj.models.LPA(), {"L": 0.5, "P": 2.0}, scale=scale, correlation=0.6)
    after = pj.sweep(model, REPLICATES, ONE_STEP).isel(time=1)
    expected = np.array([[0.25, 0.6], [0.6, 4.0]])
    np.testing.assert_allclose(np.cov(to(after.L.values), to(after.P.values)), expected, rtol=0.1)
    np.testing.assert_allclose(after.A, 5 * np.exp(-0.47) + 100 * (1 - 0.007629))


def test_demographic_noise_comes_in_whole_individuals():
    model = pj.Noisy(Linear(2.0), demographic=True)
    after = pj.sweep(model, {"demographic": [0, 0.01, 1], **REPLICATES}, ONE_STEP).N.isel(time=1)
    np.testing.assert_allclose(after.mean("replicate"), 2, rtol=0.04)
    np.testing.assert_allclose(after.var("replicate"), [0, 0.02, 2], rtol=0.1)
    assert (after[2] % 1 == 0).all()


def test_poisson_binomial_lpa_has_the_moments_of_its_equations():
    model = pj.models.PoissonBinomialLPA(mu_a=0.3, initial={"P": 80})
    after = pj.sweep(model, REPLICATES, ONE_STEP).isel(time=1)
    counts = np.array([after[name] for name in "LPA"])
    mean = pj.simulate(model.skeleton, 1).isel(time=1)
    emerging = np.exp(-0.47)
    variances = [float(mean.L), 250 * 0.2055 * 0.7945, 80 * emerging * (1 - emerging) + 21]
    assert (counts % 1 == 0).all()
    np.testing.assert_allclose(counts.mean(axis=1), [mean[name] for name in "LPA"], atol=0.35)
    np.testing.assert_allclose(counts.var(axis=1), variances, rtol=0.08)
    np.testing.assert_allclose(np.corrcoef(counts), np.eye(3), atol=0.06)


def test_streams_depend_on_the_seed_and_the_cell_alone():
    model, orbit = pj.Noisy(Linear(), 0.2), pj.Orbit(0, 3)
    over = {"r": [1.0] * 7, "replicate": range(3)}
    runs = pj.sweep(model, over, orbit).N
    np.testing.assert_allclose(pj.sweep(model, over, orbit, tile=4).N, runs, rtol=1e-14)
    np.testing.assert_allclose(pj.simulate(model, 3).N, runs[0, 0], rtol=1e-14)
    assert len(np.unique(runs[..., 1:])) == 63
    assert not np.isin(pj.simulate(pj.Noisy(Linear(), 0.2, seed=1), 3).N[1:], runs).any()

    common = pj.sweep(pj.Noisy(Linear(), 0.2, common_noise=True), over, orbit).N
    assert (common == common[0]).all()
    np.testing.assert_allclose(
        pj.simulate(model.replace(replicate=2), 3).N, common[0, 2], rtol=1e-14
    )


def test_noisy_orbits_are_not_called_cycles_or_chaos():
    over = {"environmental": [0, 0.05], "r": [0.5, 5, 10, 17]}
    result = pj.sweep(pj.Noisy(pj.models.Ricker()), over, pj.Attractor())
    names = [[pj.Regime(code).name for code in row] for row in result.regime.values]
    assert names == [
        ["EXTINCT", "EQUILIBRIUM", "PERIODIC", "CHAOTIC"],
        ["EXTINCT", "STOCHASTIC", "STOCHASTIC", "STOCHASTIC"],
    ]
    assert result.period[1].isnull().all()


def test_the_stochastic_exponent_follows_the_jacobians_along_the_orbit():
    measures = [pj.Orbit(0, 200), pj.Lyapunov(0, 200)]
    model = pj.Noisy(pj.models.Ricker(), 0.3, 0.001)
    result = pj.sweep(model, {"r": [5.0, 0.2], "demographic": [0, 0.001]}, measures).isel(r=0)
    n = result.N.values
    # With environmental noise alone, the slope of the step is N'(1 - N) / N.
    exact = np.log(np.abs(n[0, 1:] * (1 - n[0, :-1]) / n[0, :-1])).mean()
    assert result.lyapunov[0] == pytest.approx(exact, abs=1e-10)

    model = pj.Noisy(pj.models.Ricker(), 0.0, 0.001)
    result = pj.sweep(model, {"r": [17.0, 0.2], "demographic": [0.01, 0.001]}, measures)
    n = result.N.values[0, 1, :-1]
    exact = np.log(np.abs(17 * np.exp(-n) * (1 - n))).mean()
    assert result.lyapunov[0, 1] == pytest.approx(exact, abs=1e-10)
    assert (result.lyapunov[1] < -50).all()


def test_gradients_pass_through_environmental_noise_inside_a_sweep():
    def slope(model):
        final = jax.value_and_grad(lambda model: pj.Orbit(0, 3)(model)["N"][-1])
        value, gradient = final(model)
        return {"N": value, "slope": gradient.skeleton.r}

    result = pj.sweep(pj.Noisy(Linear(2.0), 0.3), {"replicate": range(3)}, slope)
    np.testing.assert_allclose(result.slope, 3 * result.N / 2)


@pytest.mark.slow
def test_noise_around_a_random_or_structured_model():
    both = pj.simulate(pj.Noisy(pj.models.PoissonBinomialLPA(), {"L": 0.2}), 5, {"A": 50})
    assert both.A[0] == 50
    assert (both.A % 1 == 0).all()
    assert (both.L % 1 != 0).any()
    classes = pj.simulate(pj.Noisy(pj.models.Matrix(np.eye(9)), demographic=1), 1, {"N": 900})
    assert len({float(classes[f"N{n}"][1]) for n in range(1, 10)}) > 4


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pj.Noisy(pj.models.Logistic()), "continuous time"),
        (lambda: pj.Noisy(Linear), "is a class"),
        (lambda: pj.Noisy(Linear(), {"N": -1}), "environmental.N = -1"),
        (lambda: pj.Noisy(Linear(), seed=-1), "seed must be"),
        (lambda: pj.simulate(pj.Noisy(Linear(), {"n": 1}), 1), "Did you mean 'N'"),
        (lambda: pj.simulate(pj.Noisy(Linear(), [1, 2]), 1), "has shape"),
        (lambda: pj.sweep(pj.Noisy(Linear()), {"replicate": [0.5]}, ONE_STEP), "whole numbers"),
        (lambda: pj.Equilibrium()(pj.Noisy(Linear(), 0.1)), "model.skeleton"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(pj.PopjaxError, match=message):
        call()


@pytest.mark.slow
def test_the_poisson_binomial_exponent_agrees_with_plain_numpy():
    model = pj.models.PoissonBinomialLPA(mu_a=0.96, c_pa=0.35)
    b, c_el, c_ea, c_pa = model.b, model.c_el, model.c_ea, model.c_pa
    random, (L, P, A) = np.random.default_rng(0), np.full((3, 200), [[250], [5], [100]])
    tangent, total = np.ones((3, 200)), 0.0
    for t in range(400):
        eggs, emerging = b * np.exp(-c_el * L - c_ea * A), np.exp(-c_pa * A)
        dL, dP, dA = tangent
        tangent = np.array(
            [
                eggs * (dA - A * (c_el * dL + c_ea * dA)),
                (1 - model.mu_l) * dL,
                emerging * (dP - c_pa * P * dA) + 0.04 * dA,
            ]
        )
        size = np.abs(tangent).sum(axis=0)
        tangent, total = tangent / size, total + np.log(size) * (t >= 100)
        adults = random.binomial(P, emerging) + random.binomial(A, 0.04)
        L, P, A = random.poisson(eggs * A), random.binomial(L, 1 - model.mu_l), adults
    found = pj.sweep(model, {"replicate": range(200)}, pj.Lyapunov(100, 300)).lyapunov
    assert found.median() == pytest.approx(np.median(total / 300), abs=0.006)
