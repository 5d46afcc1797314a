"""Modes that decay faster than individuals die, in a size-structured model that is an ODE."""

import itertools

import numpy as np
import pytest
from scipy.optimize import brentq

import popjax as pj

pytestmark = pytest.mark.slow


class Grazer(pj.Physiological):
    K: float = pj.param(2.0, low=0)
    mu: float = pj.param(0.06, low=0)
    dt: float = 0.125

    def state_at_birth(self, env):
        return {"length": 0.5}

    def growth(self, i, env, stage):
        return {"length": 0.4 * (3 * fed(env["R"]) - i["length"])}

    def mortality(self, i, env, stage):
        return self.mu

    def fecundity(self, i, env, stage):
        return 0.4 * fed(env["R"]) * i["length"] ** 2

    def impact(self, i, env, stage):
        return {"area": i["length"] ** 2}

    def initial_environment(self):
        return {"R": self.K}

    def feedback(self, env, totals):
        return {"R": env["R"] * (1 - env["R"] / self.K) - 0.3 * fed(env["R"]) * totals["area"]}


def fed(R):
    return R / (1 + R)


def leading_mode(mu, K):
    """Of the ODE for the resource and the sums of 1, length and its square."""

    def rates(R, N, L, A):
        f, births = fed(R), 0.4 * fed(R) * A
        grown = births * np.array([1, 0.5, 0.25]) + 0.4 * np.array(
            [0, 3 * f * N - L, 6 * f * L - 2 * A]
        )
        return np.append(R * (1 - R / K) - 0.3 * f * A, grown - mu * np.array([N, L, A]))

    def per_birth(R):
        L = (0.5 + 1.2 * fed(R) / mu) / (0.4 + mu)
        return np.array([1 / mu, L, (0.25 + 2.4 * fed(R) * L) / (0.8 + mu)])

    R = brentq(lambda R: 0.4 * fed(R) * per_birth(R)[2] - 1, 0, K, xtol=1e-14)
    y = np.append(R, per_birth(R) * R * (1 - R / K) / 0.75)
    jacobian = np.array([rates(*(y + 1e-30j * unit)).imag for unit in np.eye(4)]).T
    return max(np.linalg.eigvals(1e30 * jacobian), key=lambda z: (z.real, z.imag))


def test_the_leading_mode_and_its_derivative():
    over = {"mu": [0.005, 0.06, 0.2], "K": [0.8, 2, 5, 100]}
    found = pj.sweep(Grazer(), over, [pj.Equilibrium(), pj.Sensitivity(pj.Equilibrium(), "K")])
    cells = list(itertools.product(*over.values()))
    exact = np.array([leading_mode(mu, K) for mu, K in cells])
    assert sum(z.real < -mu for z, (mu, _) in zip(exact, cells, strict=True)) >= 6
    ours = (found["growth_rate"] + 1j * found["frequency"]).values.ravel()
    np.testing.assert_allclose(ours, exact, rtol=1e-4)
    slopes = [(leading_mode(mu, K + 1e-5) - leading_mode(mu, K - 1e-5)) / 2e-5 for mu, K in cells]
    ours = found["growth_rate_sensitivity"].values.ravel()
    np.testing.assert_allclose(ours, np.real(slopes), rtol=1e-3)


class Logistic(pj.Physiological):
    """Its one mode is -log(b)."""

    b: float = pj.param(2.0, low=0)
    dt: float = 0.125

    def mortality(self, i, env, stage):
        return 1.0

    def fecundity(self, i, env, stage):
        return self.b ** (1 - env["crowd"])

    def initial_environment(self):
        return {"crowd": 0.5}

    def balance(self, env, totals):
        return {"crowd": totals["N"]}


def test_a_mode_out_of_reach_is_nan_and_stable():
    found = pj.sweep(Logistic(), {"b": np.exp([0.5, 1, 2.5, 6])}, pj.Equilibrium())
    assert found["stable"].all() and not found["status"].any()
    np.testing.assert_allclose(found["N"], 1, rtol=1e-8)
    np.testing.assert_allclose(found["growth_rate"], [-0.5, -1, -2.5, np.nan], rtol=1e-4)

    branch = pj.continuation(Logistic(), "b", (2, 400), num=20)
    assert branch["stable"].all() and not branch.sizes["bifurcation"]
    known = branch.isel(point=branch["growth_rate"].notnull())
    assert 0 < known.sizes["point"] < branch.sizes["point"]
    np.testing.assert_allclose(known["growth_rate"], -np.log(known["b"]), rtol=1e-4)
