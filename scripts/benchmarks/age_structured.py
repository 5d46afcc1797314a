"""The cLPA model: a bifurcation diagram against JiTCDDE, and a Hopf grid against SciPy."""

import cmath
import contextlib
import functools
import math
import tempfile
import time
import warnings

import numpy as np
from harness import CORES, on_all_cores, peak_megabytes, report, report_growth, scale, timed

BETA, C_EA, C_PA, V_L, A_L, A_P, A_A = 40.0, 0.0025, 0.0015, 0.022, 4.0, 14.0, 28.0
DAYS, WATCHED = 3000, 200
DEATH_RATES = np.linspace(0.02, 0.6, 2048)
# The loosest power of ten at which JiTCDDE's extremes are right to 1e-3.
FAIR_TOLERANCE, REFERENCE_TOLERANCE = 1e-6, 1e-9
# Likewise a round step that does. The default is 1/16 day.
FAIR_STEP = 0.1

GRID_C_PA, GRID_SIDE = 0.00029, 256
SAMPLE = 61  # a baseline runs one cell in this many, and its time is scaled up


def diagram(days: int = DAYS, values: int = len(DEATH_RATES), dt: float | None = FAIR_STEP):
    import popjax as pj

    model = pj.models.ContinuousLPA(beta=BETA, c_pa=C_PA, dt=dt)
    measure = pj.Extrema(days - WATCHED, WATCHED, num=1, observables="A")
    result = pj.sweep(model, {"v_a": np.linspace(0.02, 0.6, values)}, measure, progress=False)
    return np.hstack([result["A_minima"], result["A_maxima"]])


@functools.cache
def compiled_delay_equation():
    """Henson's eq. 9 for the adults, with the hazard of the pupal stage as a second variable."""
    import symengine
    from jitcdde import jitcdde, t, y

    v_a, parents = symengine.Symbol("v_a"), y(0, t - A_A)
    recruits = BETA * parents * symengine.exp(-C_EA * A_L * parents - V_L * A_P - y(1))
    equations = [recruits - v_a * y(0), C_PA * (y(0) - y(0, t - (A_A - A_P)))]
    system = jitcdde(equations, control_pars=[v_a], max_delay=WATCHED, verbose=False)
    # JiTCDDE builds with setuptools, which would read the pyproject.toml of the current folder.
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        system.compile_C(simplify=False, do_cse=False)
    return system


def jitcdde_extremes(case: tuple[float, float]) -> tuple[float, float]:
    v_a, tolerance = case
    system = compiled_delay_equation()
    system.purge_past()
    # Until the first offspring mature, the founders only die.
    for day in np.arange(0, A_A + 0.25, 0.5 if tolerance == FAIR_TOLERANCE else 0.125):
        if day <= A_A:
            adults = 100 * math.exp(-v_a * day)
            earlier = 100 * math.exp(-v_a * max(day - (A_A - A_P), 0))
            state = [adults, C_PA * (earlier - adults) / v_a]
            system.add_past_point(day, state, [-v_a * adults, C_PA * (adults - earlier)])
    system.set_integration_parameters(rtol=tolerance, atol=tolerance / 100, first_step=0.01)
    system.set_parameters(v_a)
    with warnings.catch_warnings(action="ignore"):
        system.adjust_diff(1e-6)
        system.integrate(DAYS)
    times, states, slopes = map(np.array, zip(*system.get_state(), strict=True))

    from scipy.interpolate import CubicHermiteSpline

    adults = CubicHermiteSpline(times, states[:, 0], slopes[:, 0])
    turns = adults.derivative().roots(extrapolate=False)
    turns = turns[(turns > DAYS - WATCHED) & (turns < DAYS)]
    ends = (turns[sign * adults(turns, 2) > 0] for sign in (1, -1))
    return tuple(float(adults(end[-1] if len(end) else DAYS)) for end in ends)


def hopf_axes(side: int = GRID_SIDE) -> dict[str, np.ndarray]:
    return {"v_a": np.linspace(0.005, 0.6, side), "beta": np.linspace(1, 60, GRID_SIDE)}


def hopf_grid(side: int = GRID_SIDE) -> np.ndarray:
    import popjax as pj

    model = pj.models.ContinuousLPA(c_pa=GRID_C_PA)
    result = pj.sweep(model, hopf_axes(side), pj.Equilibrium(), progress=False)
    return result["growth_rate"].values.ravel()


def scipy_growth_rate(cell: tuple[float, float]) -> float:
    """Newton's method on Henson's eq. 22, from a real guess and one near each of six modes."""
    from scipy.optimize import newton

    v_a, beta = cell
    adults = (math.log(beta / v_a) - V_L * A_P) / (GRID_C_PA * (A_A - A_P) + C_EA * A_L)
    gain, eaten, lag = v_a * (1 - C_EA * A_L * adults), v_a * GRID_C_PA * adults, A_A - A_P

    def function(z: complex) -> complex:
        return z + v_a - gain * cmath.exp(-z * A_A) + eaten * (1 - cmath.exp(-z * lag)) / z

    def slope(z: complex) -> complex:
        late = cmath.exp(-z * lag)
        return 1 + gain * A_A * cmath.exp(-z * A_A) + eaten * ((1 + z * lag) * late - 1) / z**2

    best = -math.inf
    for guess in (-1e-3, *(1j * math.pi * (k - 0.25) / A_A for k in range(1, 7))):
        try:
            best = max(best, newton(function, guess, slope, tol=1e-9).real)
        except (RuntimeError, OverflowError):
            continue
    return best


def sampled_seconds(parallel_map, function, cases: list, cells: int) -> tuple[float, np.ndarray]:
    """The time that all `cells` would take, judging by `cases`, and the results of those."""
    parallel_map(function, cases[: 4 * CORES])  # each process imports and compiles
    began = time.perf_counter()
    results = np.array(parallel_map(function, cases))
    return (time.perf_counter() - began) * cells / len(cases), results


def main() -> None:
    if (factor := scale()) > 1:
        report_growth("bifurcation diagram", lambda k: diagram(values=2048 * k), factor)
        report_growth("Hopf grid", lambda k: hopf_grid(GRID_SIDE * k), factor)
        return

    ours, extremes = timed(diagram, repeats=2)
    memory = peak_megabytes()
    diagram(2 * DAYS)
    growth = peak_megabytes() / memory
    by_default, finer = timed(lambda: diagram(dt=None), repeats=1)
    grid_ours, rates = timed(hopf_grid, repeats=1)

    sample = DEATH_RATES[:: SAMPLE // 4]
    cells = [(v_a, beta) for v_a in hopf_axes()["v_a"] for beta in hopf_axes()["beta"]]
    with on_all_cores() as parallel_map:
        cases = [(v_a, FAIR_TOLERANCE) for v_a in sample]
        theirs, rough = sampled_seconds(parallel_map, jitcdde_extremes, cases, len(DEATH_RATES))
        cases = [(v_a, REFERENCE_TOLERANCE) for v_a in sample[::4]]
        reference = np.array(parallel_map(jitcdde_extremes, cases))
        cases = [(float(v_a), float(beta)) for v_a, beta in cells[::SAMPLE]]
        grid_theirs, roots = sampled_seconds(parallel_map, scipy_growth_rate, cases, len(cells))

    error, finer_error = (
        np.abs(x[:: SAMPLE // 4][::4] / reference - 1).max() for x in (extremes, finer)
    )
    print(f"Bifurcation diagram: {len(DEATH_RATES)} values of v_a, {DAYS} days, {CORES} cores")
    report("popjax, seconds", ours)
    report(f"JiTCDDE, seconds (from {len(sample)} values)", theirs)
    report("times faster than JiTCDDE", theirs / ours, at_least=10)
    report(f"popjax, worst error of the extremes at {len(reference)} values", error, at_most=1e-3)
    report("JiTCDDE, the same", np.abs(rough[::4] / reference - 1).max())
    report("at the default step: times faster than JiTCDDE", theirs / by_default, at_least=25)
    report("at the default step: worst error", finer_error)
    report("peak memory at twice the duration / at 1x", growth, at_most=1.2)

    difference = np.abs(rates[::SAMPLE] - roots).max()
    print(f"Hopf grid: {GRID_SIDE} x {GRID_SIDE} values of v_a and beta")
    report("popjax, seconds", grid_ours)
    report(f"SciPy, seconds (from {len(roots)} cells)", grid_theirs)
    report("times faster than SciPy", grid_theirs / grid_ours, at_least=10)
    report("greatest difference of the growth rates", difference, at_most=1e-6)
    if not (error < 1e-3 and difference < 1e-6):
        raise SystemExit("popjax and a baseline disagree.")


if __name__ == "__main__":
    main()
