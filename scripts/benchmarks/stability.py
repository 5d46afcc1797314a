"""A 512 x 512 stability grid of LPA, against a loop of fsolve and eigvals on every core."""

import math

import harness
import numpy as np
from scipy.optimize import fsolve

# The estimates of Dennis et al. 1995. In one corner of the plane the beetles die out.
C_EL, C_EA, C_PA, MU_L = 0.009264, 0.01097, 0.01779, 0.5129
SIDE = 512
B, MU_A = np.linspace(0.1, 20, SIDE), np.linspace(0.002, 1, SIDE)
STRIDE = 8


def scipy_cell(b: float, mu_a: float) -> tuple[float, float]:
    """Adults and the leading growth rate. The equations are per head, or fsolve finds zero."""

    def balance(x: np.ndarray) -> list[float]:
        L, P, A = x
        return [
            b * math.exp(min(-C_EL * L - C_EA * A, 50)) - L / A,
            (1 - MU_L) * L / A - P / A,
            P / A * math.exp(min(-C_PA * A, 50)) - mu_a,
        ]

    (L, P, A), _, solved, _ = fsolve(balance, [100.0, 50.0, 100.0], full_output=True)
    if solved != 1 or min(L, P, A) <= 0:
        return math.nan, math.nan
    eggs, pupae = b * math.exp(-C_EL * L - C_EA * A), math.exp(-C_PA * A)
    jacobian = [
        [-C_EL * A * eggs, 0, eggs * (1 - C_EA * A)],
        [1 - MU_L, 0, 0],
        [0, pupae, 1 - mu_a - C_PA * P * pupae],
    ]
    return A, math.log(np.abs(np.linalg.eigvals(jacobian)).max())


def scipy_row(b: float) -> list[tuple[float, float]]:
    return [scipy_cell(b, mu_a) for mu_a in MU_A[::STRIDE]]


def main() -> None:
    import popjax as pj

    model = pj.models.LPA(c_el=C_EL, c_ea=C_EA, c_pa=C_PA, mu_l=MU_L)

    def grid(times: int = 1) -> object:
        over = {"b": np.linspace(B[0], B[-1], SIDE * times), "mu_a": MU_A}
        return pj.sweep(model, over, pj.Equilibrium())

    if (factor := harness.scale()) > 1:
        return harness.report_growth("Equilibrium", grid, factor)
    ours, result = harness.timed(grid)
    # With b as the inner axis, every tile holds cells that try all guesses in vain.
    mixed = harness.timed(lambda: pj.sweep(model, {"mu_a": MU_A, "b": B}, pj.Equilibrium()), 1)[0]
    with harness.on_all_cores() as spread:
        seconds, rows = harness.timed(lambda: spread(scipy_row, B[::STRIDE]), repeats=2)
    adults, growth = np.moveaxis(np.array(rows), -1, 0)
    theirs = seconds * SIDE**2 / adults.size

    sample = result.isel(b=slice(None, None, STRIDE), mu_a=slice(None, None, STRIDE))
    exists = B[:, None] * (1 - MU_L) > MU_A
    assert ((result.status.values == 0) == exists).all(), (
        "popjax misjudges where an equilibrium exists"
    )
    solved = np.isfinite(adults)
    assert solved.sum() > 0.8 * exists[::STRIDE, ::STRIDE].sum(), "fsolve fails too often"
    np.testing.assert_allclose(sample.A.values[solved], adults[solved], rtol=1e-5)
    np.testing.assert_allclose(sample.growth_rate.values[solved], growth[solved], atol=1e-5)

    print(f"SciPy is timed on {adults.size:,} of the {SIDE**2:,} cells, and scaled up.")
    harness.report("Stability grid, popjax, seconds", ours)
    harness.report("Stability grid, fsolve and eigvals, seconds", theirs)
    harness.report("Stability grid, speed-up", theirs / ours, at_least=20)
    harness.report("The same with extinct cells in every tile", theirs / mixed, at_least=20)


if __name__ == "__main__":
    main()
