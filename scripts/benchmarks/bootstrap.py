"""2,000 bootstrap refits of LPA by least squares on the log scale, against SciPy on every core.

Both sides refit the same simulated censuses from the same estimate, within the same bounds. SciPy
has a hand-derived Jacobian, and a tolerance that matches popjax's. popjax's time includes
simulating the censuses. The last line is why popjax has its own search in place of Optimistix's.
"""

import time

import numpy as np
from harness import CORES, on_all_cores, report, report_growth, scale, timed
from scipy.optimize import least_squares

REFITS = 2000
BOUNDS = np.zeros(6), np.array([np.inf] * 4 + [1.0] * 2)


def residuals(x, before, after, xp=np):
    b, c_el, c_ea, c_pa, mu_l, mu_a = x
    L, P, A = before
    larvae = xp.log(b * A) - c_el * L - c_ea * A
    adults = xp.log(P * xp.exp(-c_pa * A) + (1 - mu_a) * A)
    return xp.concatenate([larvae, xp.log((1 - mu_l) * L), adults]) - after


def jacobian(x, before, after):
    b, _, _, c_pa, mu_l, mu_a = x
    L, P, A = before
    emerging = P * np.exp(-c_pa * A)
    share = -A / (emerging + (1 - mu_a) * A)
    slopes = np.zeros((3, len(L), 6))
    slopes[0, :, 0], slopes[0, :, 1], slopes[0, :, 2] = 1 / b, -L, -A
    slopes[1, :, 4] = -1 / (1 - mu_l)
    slopes[2, :, 3], slopes[2, :, 5] = share * emerging, share
    return slopes.reshape(-1, 6)


def scipy_refits(job):
    x, before, censuses = job
    options = {"bounds": BOUNDS, "x_scale": "jac", "ftol": 1e-8}
    return [least_squares(residuals, x, jacobian, args=(before, y), **options).x for y in censuses]


def optimistix_seconds(x, before, censuses):
    """Levenberg-Marquardt under `vmap`, without bounds: the first call, and a later one."""
    import jax
    import jax.numpy as jnp
    import optimistix as optx

    import popjax as pj

    def refit(y):
        def misfit(ratio, _):
            return residuals(ratio * x, before, y, jnp)

        solver = optx.LevenbergMarquardt(rtol=1e-4, atol=1e-4)
        return optx.least_squares(misfit, solver, jnp.ones(6), throw=False).value

    with pj.precision():
        batch = jax.jit(jax.vmap(refit))
        return [timed(lambda: batch(censuses).block_until_ready(), 1, False)[0] for _ in range(2)]


def main():
    import popjax as pj
    from popjax.fitting.uncertainty.draws import bootstrap_counts

    began = time.perf_counter()
    fit = pj.fit(pj.models.LPA(), pj.example_census(), method="least-squares")
    report("the first fit, with compiling, s", time.perf_counter() - began)
    if (factor := scale()) > 1:
        return report_growth(
            "bootstrap", lambda n: fit.bootstrap(n * REFITS, progress=False), factor
        )

    ours, refits = timed(lambda: fit.bootstrap(REFITS, progress=False))
    x, before = fit._estimate.x, np.ascontiguousarray(fit._problem.runs.first[:, 0].T)
    censuses = bootstrap_counts(fit._problem, fit._estimate, REFITS, np.random.default_rng(0))
    censuses = censuses.reshape(REFITS, -1)
    jobs = [(x, before, part) for part in np.array_split(censuses, 4 * CORES)]
    with on_all_cores() as spread:
        theirs, found = timed(lambda: np.concatenate(spread(scipy_refits, jobs)), repeats=2)
    gap = np.abs(refits["estimate"].values - found) / list(fit.standard_errors.values())
    if not gap.max() < 0.01:
        raise SystemExit(f"The refits differ by up to {gap.max():.2g} standard errors.")
    report("popjax, s", ours)
    report("scipy.optimize.least_squares, s", theirs)
    report("SciPy / popjax", theirs / ours, at_least=5)
    first, later = optimistix_seconds(x, before, censuses)
    report("Optimistix, compiling, s", first - later)
    report("Optimistix / popjax", later / ours)


if __name__ == "__main__":
    main()
