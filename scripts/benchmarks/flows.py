"""Sweeps of flows over 64 x 64 cells in float64.

- Against heyoka's batch mode: the Hastings-Powell food chain for 1,000 time units, with popjax's
  default settings, in CPU time after compiling. One job keeps the last state, and the others a
  state every 10 time units and every 1. heyoka's tolerance is loosened by powers of ten until
  popjax's largest error is at most twice its own.
- Against SciPy: the Rosenzweig-MacArthur model for 100 time units.
"""

import time
from collections.abc import Callable
from typing import Any

import harness
import hastings_powell as chain
import numpy as np
from harness import report
from scipy.integrate import solve_ivp

import popjax as pj

GRID = {"K": np.linspace(1, 6, 64), "m": np.linspace(0.2, 0.6, 64)}
CELLS = np.stack(np.meshgrid(*GRID.values(), indexing="ij"), axis=-1).reshape(-1, 2)
DURATION = 100
TIMES = np.arange(DURATION + 1.0)


class RosenzweigMacArthur(pj.Flow):
    K: float = pj.param(3.0)
    m: float = pj.param(0.4)

    def initial_state(self) -> dict:
        return {"x": 1.0, "y": 0.5}

    def rates(self, state: dict, t: Any) -> dict:
        x, y = state["x"], state["y"]
        eaten = x * y / (1 + x)
        return {"x": x * (1 - x / self.K) - eaten, "y": eaten - self.m * y}


def plain_rates(t: float, state: np.ndarray, K: float, m: float) -> tuple[float, float]:
    x, y = state
    eaten = x * y / (1 + x)
    return x * (1 - x / K) - eaten, eaten - m * y


def with_scipy(job: tuple[np.ndarray, str, float]) -> np.ndarray:
    cells, method, rtol = job
    options = {"t_eval": TIMES, "rtol": rtol, "atol": rtol * 1e-3}
    runs = [
        solve_ivp(plain_rates, (0, DURATION), [1, 0.5], method, args=tuple(c), **options)
        for c in cells
    ]
    return np.array([run.y[0] for run in runs])


def with_popjax(model: pj.Flow, grid: dict = GRID) -> np.ndarray:
    orbit = pj.Orbit(0, DURATION, every=1, observables="x")
    return pj.sweep(model, grid, orbit).x.values.reshape(-1, len(TIMES))


def cpu_timed(function: Callable[[], np.ndarray]) -> tuple[float, np.ndarray]:
    """The least CPU time of three calls, after one to warm up, and the result."""
    result, times = function(), []
    for _ in range(3):
        began = time.process_time()
        function()
        times.append(time.process_time() - began)
    return min(times), result


def heyoka_sweep(tolerance: float, times: np.ndarray) -> Callable[[], np.ndarray]:
    """A compiled sweep of the food chain, which gives states over (cell, time, species)."""
    import heyoka as hy

    variables, lanes = hy.make_vars(*chain.START), 2 * hy.recommended_simd_size()
    system = list(zip(variables, chain.equations(*variables, hy.par[0], hy.par[1]), strict=True))
    start = np.repeat(np.array(list(chain.START.values()))[:, None], lanes, axis=1)
    solver = hy.taylor_adaptive_batch(system, start, tol=tolerance, fast_math=True)
    cells = np.array(np.meshgrid(*chain.GRID.values(), indexing="ij")).reshape(2, -1)
    grid = np.repeat(times[:, None], lanes, axis=1)

    def sweep() -> np.ndarray:
        states = np.empty((cells.shape[1], len(times), len(variables)))
        for first in range(0, len(states), lanes):
            solver.set_time(0.0)
            solver.state[:], solver.pars[:] = start, cells[:, first : first + lanes]
            states[first : first + lanes] = solver.propagate_grid(grid)[-1].transpose(2, 0, 1)
        return states

    return sweep


def against_heyoka(every: int) -> None:
    orbit, times = pj.Orbit(0, 1000, every=every), np.arange(0, 1001.0, every)
    exact = heyoka_sweep(1e-16, times)()
    seconds, found = cpu_timed(lambda: pj.sweep(chain.HastingsPowell(), chain.GRID, orbit))
    states = np.stack([found[name] for name in chain.START], axis=-1).reshape(exact.shape)
    error = np.abs(states - exact).max()
    assert error < 1e-5, "heyoka disagrees with popjax"
    for tolerance in 10.0 ** np.arange(-13, -6):
        sweep = heyoka_sweep(tolerance, times)
        if error <= 2 * (theirs := np.abs(sweep() - exact).max()):
            break
    rival, job = cpu_timed(sweep)[0], f"Food chain, a state every {every}"
    print(
        f"{job}: {seconds:.3f} CPU s at error {error:.1e}; "
        f"heyoka, tolerance {tolerance:g}: {rival:.3f} s at {theirs:.1e}"
    )
    report(f"{job}, CPU time / heyoka's", seconds / rival, at_most=1.2)


def against_scipy() -> None:
    every = 261  # SciPy is timed on a sample of the cells
    parts = np.array_split(CELLS[::every], harness.CORES)
    with harness.on_all_cores() as spread:

        def theirs(method: str, rtol: float) -> np.ndarray:
            return np.vstack(spread(with_scipy, [(part, method, rtol) for part in parts]))

        exact = theirs("DOP853", 3e-14)
        rivals = []
        for method in ("DOP853", "LSODA"):
            for rtol in (1e-10, 1e-11, 1e-12, 1e-13):
                seconds, x = harness.timed(lambda m=method, r=rtol: theirs(m, r), 1, warm=False)
                rivals.append(
                    (seconds * len(CELLS) / len(x), np.abs(x - exact).max(), method, rtol)
                )

    for name, model in (("defaults", RosenzweigMacArthur()), ("dt = 1", RosenzweigMacArthur(dt=1))):
        seconds, x = harness.timed(lambda model=model: with_popjax(model))
        error = np.abs(x[::every] - exact).max()
        assert error < 1e-6, "solve_ivp disagrees with popjax"
        # The quickest rival that is as accurate, or else the most accurate, which flatters SciPy.
        accurate = [rival for rival in rivals if rival[1] <= error]
        rival = min(accurate) if accurate else min(rivals, key=lambda rival: rival[1])
        print(
            f"ODE sweep, {name}: error {error:.1e}; {rival[2]}, rtol {rival[3]:g}: {rival[1]:.1e}"
        )
        report(f"ODE sweep, {name}, orbits a second", len(CELLS) / seconds)
        report(f"ODE sweep, {name}, solve_ivp's time / popjax's", rival[0] / seconds, at_least=20)


def main() -> None:
    if (factor := harness.scale()) > 1:

        def run(times: int) -> None:
            with_popjax(RosenzweigMacArthur(), GRID | {"K": np.linspace(1, 6, 64 * times)})

        return harness.report_growth("ODE sweep", run, factor)
    for every in (1000, 10, 1):
        against_heyoka(every)
    against_scipy()


if __name__ == "__main__":
    main()
