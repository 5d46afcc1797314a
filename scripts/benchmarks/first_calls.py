"""The wait for a first answer, in a new process with no cache, leaving out the imports.

To compare with another version, set POPJAX_BASELINE to its checkout, and install what that needs.
"""

import os
import subprocess
import sys
import time
from pathlib import Path

import hastings_powell as chain
import numpy as np
from harness import report

import popjax as pj


def food_chain() -> np.ndarray:
    over = {"b": np.linspace(2, 2.1, 64)}
    return pj.sweep(chain.HastingsPowell(), over, [pj.Attractor(), pj.Lyapunov()]).lyapunov.values


def beetles() -> np.ndarray:
    over = {"v_a": np.linspace(0.02, 0.06, 1024)}
    return pj.sweep(pj.models.ContinuousLPA(), over, pj.Equilibrium()).growth_rate.values[::64]


def fish() -> np.ndarray:
    over = {"Rmax": np.linspace(2.6e-4, 4e-4, 64)}
    return pj.sweep(pj.models.TrophicChain(), over, pj.Equilibrium()).growth_rate.values


def fish_branches() -> np.ndarray:
    diagram = pj.continuation(pj.models.TrophicChain(), "Rmax", (1e-6, 4e-4))
    return 1e4 * diagram.bifurcation_value.values[diagram.bifurcation_kind.values != "hopf"]


#: Each job, how many calls precede the timed one, and how many times sooner it should be.
JOBS = {
    "First Attractor and Lyapunov of the food chain": (food_chain, 0, 5),
    "First Equilibrium of cLPA": (beetles, 0, 3),
    "First Equilibrium of the trophic chain": (fish, 0, 3),
    "Second continuation of the trophic chain": (fish_branches, 1, 5),
}


def run_here(name: str) -> None:
    job, before, _ = JOBS[name]
    for _ in range(before):
        job()
    began = time.perf_counter()
    numbers = job()
    print(time.perf_counter() - began, *numbers)


def in_a_new_process(name: str, checkout: Path) -> tuple[float, np.ndarray]:
    variables = os.environ | {"PYTHONPATH": str(checkout), "JAX_ENABLE_COMPILATION_CACHE": "false"}
    command = [sys.executable, "-c", f"import first_calls; first_calls.run_here({name!r})"]
    printed = subprocess.check_output(command, cwd=Path(__file__).parent, env=variables, text=True)
    seconds, *numbers = map(float, printed.split())
    return seconds, np.array(numbers)


def main() -> None:
    for name, (_, _, target) in JOBS.items():
        seconds, numbers = in_a_new_process(name, Path(pj.__file__).parents[1])
        report(f"{name}, s", seconds)
        if baseline := os.environ.get("POPJAX_BASELINE"):
            before, expected = in_a_new_process(name, Path(baseline).resolve())
            assert np.allclose(numbers, expected, atol=1e-6), "the baseline disagrees"
            report(f"{name}, the baseline's time / ours", before / seconds, at_least=target)


if __name__ == "__main__":
    main()
