"""A sweep of the Rosenzweig-MacArthur model: 64 x 64 cells, 100 time units each, float64."""

from typing import Any

import harness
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


def main() -> None:
    if (factor := harness.scale()) > 1:

        def run(times: int) -> None:
            with_popjax(RosenzweigMacArthur(), GRID | {"K": np.linspace(1, 6, 64 * times)})

        return harness.report_growth("ODE sweep", run, factor)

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


if __name__ == "__main__":
    main()
