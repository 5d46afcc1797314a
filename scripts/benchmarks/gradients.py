"""The cost of the gradient in all six LPA parameters, as a multiple of the value's. Float64."""

from typing import Any

import harness
import jax
import numpy as np
from harness import report

import popjax as pj

MODEL = pj.models.LPA()
GRID = {"c_pa": np.linspace(0.001, 0.01, 128), "b": np.linspace(4, 8, 128)}
ORBIT = pj.Orbit(1999, 1, observables="A")


def adults(model: Any) -> dict:
    return {"A": ORBIT(model)["A"][-1]}


def at_equilibrium(model: Any) -> dict:
    return {"A": pj.Equilibrium()(model)["A"]}


def in_a_sweep(what: str, measure: Any) -> None:
    """`Sensitivity`, which is forward mode, against the measure alone."""
    value, _ = harness.timed(lambda: pj.sweep(MODEL, GRID, measure), repeats=5)
    both, slopes = harness.timed(lambda: pj.sweep(MODEL, GRID, pj.Sensitivity(measure)), repeats=5)
    up, down = (
        pj.sweep(MODEL, GRID | {"b": GRID["b"] + h}, measure).A.values for h in (1e-5, -1e-5)
    )
    assert np.allclose(slopes.A_sensitivity.sel(wrt="b"), (up - down) / 2e-5, rtol=1e-6, atol=0)
    report(f"{what}, 128 x 128 cells, Sensitivity / value", both / value, at_most=5)


def of_one_model(what: str, function: Any) -> None:
    """`jax.grad`, which is reverse mode, against the function alone."""
    with pj.precision():
        value, gradient = jax.jit(function), jax.jit(jax.grad(function))
        alone, _ = harness.timed(lambda: jax.block_until_ready(value(MODEL)), repeats=20)
        both, slopes = harness.timed(lambda: jax.block_until_ready(gradient(MODEL)), repeats=20)
        up, down = (value(MODEL.replace(b=MODEL.b + h)) for h in (1e-5, -1e-5))
        assert np.isclose(slopes.b, (up - down) / 2e-5, rtol=1e-6, atol=0)
    report(f"{what}, jax.grad / value", both / alone, at_most=5)


def main() -> None:
    if (factor := harness.scale()) > 1:

        def run(times: int) -> None:
            pj.sweep(MODEL, GRID | {"b": np.linspace(4, 8, 128 * times)}, pj.Sensitivity(adults))

        return harness.report_growth("Sensitivity", run, factor)
    in_a_sweep("Adults after 2,000 steps", adults)
    in_a_sweep("Adults at equilibrium", at_equilibrium)
    of_one_model("Adults after 2,000 steps", lambda model: adults(model)["A"])
    of_one_model("Adults after 100,000 steps", lambda model: pj.Orbit(99_999, 1)(model)["A"][-1])
    of_one_model("Lyapunov exponent", lambda model: pj.Lyapunov()(model)["lyapunov"])
    of_one_model("Adults at equilibrium", lambda model: at_equilibrium(model)["A"])


if __name__ == "__main__":
    main()
