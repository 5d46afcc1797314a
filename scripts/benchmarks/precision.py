"""float32 against float64 for every family: prints the table in docs/devices.md."""

import numpy as np
from harness import scale

import popjax as pj

models = pj.models
CELLS = 32


def cases():
    """The family, a model, the parameter swept and its range, a measure, and its variable."""
    lpa, chaotic = models.LPA(), models.LPA(mu_a=0.96)
    spreading = models.Dispersal(models.Ricker(), pj.kernels.Gaussian())
    return [
        ("Map", lpa, "b", (2, 20), pj.Equilibrium(), "A"),
        ("Map", chaotic, "c_pa", (0, 1), pj.Lyapunov(1000, 1000), "lyapunov"),
        ("Map", chaotic, "c_pa", (0, 1), pj.Attractor(1000, 1000), "regime"),
        ("Flow", models.LotkaVolterra(), "r_x", (0.5, 2), pj.Orbit(0, 50), "x"),
        ("AgeStructured", models.ContinuousLPA(), "v_a", (0.02, 0.2), pj.Orbit(0, 300), "A"),
        ("Pulsed", models.PulsedLPA(), "b", (2, 10), pj.Orbit(0, 30), "A"),
        ("Dispersal", spreading, "local.r", (2, 7), pj.Spread(20, 20), "speed"),
        ("Dispersal", models.FisherKPP(), "r", (0.5, 2), pj.Spread(10, 10), "speed"),
        ("Physiological", models.Daphnia(), "K", (0.15, 0.5), pj.Orbit(0, 50), "R"),
    ]


def differences(narrow, wide):
    """Each cell's largest difference, relative to its largest value unless that is an exponent."""
    gap = np.abs(narrow.values - wide.values).reshape(len(wide), -1).max(axis=1)
    size = np.abs(wide.values).reshape(len(wide), -1).max(axis=1)
    return gap if wide.name == "lyapunov" else gap / size


def main() -> None:
    print("| family | model | swept | result | median | largest | same status |")
    print("| --- " * 7 + "|")
    for family, model, path, (low, high), measure, name in cases():
        over = {path: np.linspace(low, high, CELLS)}
        narrow, wide = (pj.sweep(model, over, measure, dtype=t) for t in ("float32", "float64"))
        if name == "regime":
            figures = f"{int((narrow.regime == wide.regime).sum())} of {CELLS} the same | "
        else:
            gaps = differences(narrow[name], wide[name])
            figures = f"{np.nanmedian(gaps):.0e} | {np.nanmax(gaps):.0e}"
        horizon = f" to t = {measure.duration}" if isinstance(measure, pj.Orbit) else ""
        print(
            f"| {family} | `{type(model).__name__}` | `{path}` {low} to {high} "
            f"| `{type(measure).__name__}`: `{name}`{horizon} | {figures} "
            f"| {int((narrow.status == wide.status).sum())} of {CELLS} |",
            flush=True,
        )


if __name__ == "__main__" and scale() == 1:
    main()
