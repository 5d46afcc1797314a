"""Sweeps of the LPA map: 256 x 256 cells, 1,000 transient and 1,000 measured steps, float64."""

import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import harness
import jax.numpy as jnp
import numpy as np
from harness import report

import popjax as pj

GRID = {"c_pa": np.linspace(0, 1, 256), "b": np.linspace(2, 20, 256)}
C_PA, B = (axis.ravel() for axis in np.meshgrid(*GRID.values(), indexing="ij"))
MODEL = pj.models.LPA(mu_a=0.96)
FRESH_PROCESS = """
import numpy as np, popjax as pj
grid = {{"c_pa": np.linspace(0, 1, {0}), "b": np.linspace(2, 20, {0})}}
pj.sweep(pj.models.LPA(mu_a=0.96), grid, pj.Lyapunov({1}, {1}))
print(next(x for x in open("/proc/self/status") if x.startswith("VmHWM")).split()[1])
"""


class UsersLPA(pj.Map):
    b: float = pj.param(6.598)
    c_el: float = pj.param(0.01209)
    c_ea: float = pj.param(0.01155)
    c_pa: float = pj.param(0.0047)
    mu_l: float = pj.param(0.2055)
    mu_a: float = pj.param(0.96)

    def initial_state(self) -> dict:
        return {"L": 250.0, "P": 5.0, "A": 100.0}

    def step(self, state: dict, t: Any) -> dict:
        L, P, A = state["L"], state["P"], state["A"]
        return {
            "L": self.b * A * jnp.exp(-self.c_el * L - self.c_ea * A),
            "P": (1 - self.mu_l) * L,
            "A": P * jnp.exp(-self.c_pa * A) + (1 - self.mu_a) * A,
        }


def race(sides: dict[str, Callable[[], Any]], rounds: int = 5) -> tuple[dict, dict]:
    """The best time and the result of each side. They take turns, so drift hits all alike."""
    results = {name: side() for name, side in sides.items()}
    times = dict.fromkeys(sides, float("inf"))
    for _ in range(rounds):
        for name, side in sides.items():
            time.sleep(0.3)  # OpenMP's threads spin for a while after the previous side
            times[name] = min(times[name], harness.timed(side, repeats=1, warm=False)[0])
    return times, results


def check_exponents(name: str, theirs: np.ndarray, ours: np.ndarray) -> None:
    """Chaotic orbits part after any rounding, so those cells agree only statistically."""
    error = np.abs(np.ravel(theirs) - np.ravel(ours))
    assert np.median(error) < 2e-3 and np.mean(error < 0.03) > 0.98, f"{name} disagrees with popjax"


def lyapunov(in_c: Callable[..., np.ndarray]) -> None:
    import map_baselines as others

    def ours(model: Any = MODEL, **options: Any) -> np.ndarray:
        return pj.sweep(model, GRID, pj.Lyapunov(1000, 1000), **options).lyapunov.values.ravel()

    times, results = race(
        {
            "popjax": ours,
            "user's map": lambda: ours(UsersLPA()),
            "float32": lambda: ours(dtype="float32"),
            "C": lambda: in_c("lyapunov", C_PA, B, 1),
            "Numba": lambda: others.with_numba(C_PA, B),
        }
    )
    plain = others.plain_jax()
    times["jit(vmap)"], results["jit(vmap)"] = harness.timed(lambda: plain(C_PA, B), repeats=1)
    for name, result in results.items():
        check_exponents(name, result, results["popjax"])
    every = 61  # a sample of the cells, for the slowest side
    sample = np.array_split(np.column_stack([C_PA, B])[::every], harness.CORES)
    with harness.on_all_cores() as spread:
        seconds, parts = harness.timed(lambda: spread(others.with_pynamicalsys, sample), repeats=2)
    check_exponents("pynamicalsys", np.concatenate(parts), results["popjax"][::every])
    times["pynamicalsys"] = seconds * len(B) / len(B[::every])

    for name, seconds in times.items():
        report(f"Lyapunov, {name}, million steps a second", len(B) * 2000 / seconds / 1e6)
    report("Lyapunov, popjax's time / C's", times["popjax"] / times["C"], at_most=0.75)
    report("Lyapunov, Numba's time / popjax's", times["Numba"] / times["popjax"], at_least=3)
    for name in ("jit(vmap)", "pynamicalsys", "float32"):
        report(f"Lyapunov, {name} time / popjax's", times[name] / times["popjax"])
    report("Lyapunov, user's map / built-in", times["user's map"] / times["popjax"], at_most=1.1)


def orbits_and_regimes(in_c: Callable[..., np.ndarray]) -> None:
    coarse = {"c_pa": GRID["c_pa"][::4], "b": GRID["b"]}
    c_pa, b = (axis.ravel() for axis in np.meshgrid(*coarse.values(), indexing="ij"))
    times, results = race(
        {
            "orbit": lambda: pj.sweep(MODEL, coarse, pj.Orbit(1000, 1000, observables="A")),
            "orbit in C": lambda: in_c("orbit", c_pa, b, 1001),
            "regimes": lambda: pj.sweep(MODEL, GRID, pj.Attractor(1000, 1000)),
            "regimes in C": lambda: in_c("regimes", C_PA, B, 11),
        },
        rounds=7,
    )
    periods = results["regimes"].period.values
    cycles = np.isfinite(periods)
    agree = periods[cycles] == results["regimes in C"][:, 1].reshape(256, 256)[cycles]
    assert agree.mean() > 0.97, "C finds other periods"
    means = [results["orbit"].A.mean("time").values.ravel(), results["orbit in C"].mean(axis=1)]
    assert np.mean(np.isclose(*means, rtol=0.05)) > 0.97, "C finds other orbits"
    report(
        "Orbit diagram (64 x 256), popjax's time / C's",
        times["orbit"] / times["orbit in C"],
        at_most=1,
    )
    report("Regime map, popjax's time / C's", times["regimes"] / times["regimes in C"], at_most=1)


def in_a_fresh_process(side: int, steps: int) -> tuple[float, float]:
    """The seconds and peak megabytes of a whole program that sweeps side x side cells."""
    began = time.perf_counter()
    peak = subprocess.check_output([sys.executable, "-c", FRESH_PROCESS.format(side, steps)])
    return time.perf_counter() - began, int(peak) * 1024 / 1e6


def growth(factor: int) -> None:
    for measure in (pj.Lyapunov(), pj.Attractor(), pj.Orbit(1000, 100, observables="A")):

        def run(times: int, measure: Any = measure) -> None:
            pj.sweep(MODEL, GRID | {"b": np.linspace(2, 20, 256 * times)}, measure)

        harness.report_growth(type(measure).__name__, run, factor)


def main() -> None:
    if (factor := harness.scale()) > 1:
        return growth(factor)
    import map_baselines

    in_c = map_baselines.compile_c()
    lyapunov(in_c)
    orbits_and_regimes(in_c)
    report("Cold start: import, compile and run, seconds", in_a_fresh_process(256, 1000)[0])
    report("10^7 cells, peak memory in MB", in_a_fresh_process(3163, 16)[1], at_most=1000)


if __name__ == "__main__":
    main()
