"""Rebuild Table 1 of Dilão 2004 from sweeps: which regimes does each kind of model reach?"""

import math
from typing import Any

import numpy as np

import popjax as pj
from popjax import Regime, models

COLUMNS = {
    "equilibrium": [Regime.EQUILIBRIUM],
    "explodes": [Regime.DIVERGED],
    "dies out": [Regime.EXTINCT],
    "oscillates": [Regime.PERIODIC, Regime.QUASI_PERIODIC, Regime.CHAOTIC],
    "chaos": [Regime.CHAOTIC],
    "quasi-periodic": [Regime.QUASI_PERIODIC],
}
RATES = np.geomspace(0.2, 2, 8)
COUPLINGS = {"c1": np.linspace(0.01, 0.19, 4), "c2": np.linspace(0.002, 0.03, 4)}
FERTILITY = {"e2": np.linspace(0.05, 4, 200), "beta": [1000, math.inf]}
FLOW, MAP = pj.Attractor(200, 200), pj.Attractor(4000, 4000)
# Each row: the paper's answers, in the order of COLUMNS, and the sweeps. Growth rates are positive.
ROWS: dict[str, tuple[str, list[tuple[Any, dict, Any]]]] = {
    "Malthusian": ("no yes no no no no", [(models.Malthus(), {"r": RATES}, FLOW)]),
    "Logistic": ("yes no no no no no", [(models.Logistic(), {"r": RATES}, FLOW)]),
    "Logistic with a resource": (
        "no no yes no no no",
        [(models.BatchCulture(), {"d": RATES}, FLOW)],
    ),
    "Biotic interactions": (
        "yes no no no no no",
        [(model(), COUPLINGS, FLOW) for model in (models.PreyPredator, models.Competition)],
    ),
    "Lotka–Volterra": ("yes no no yes no yes", [(models.LotkaVolterra(), {"r_x": RATES}, FLOW)]),
    "Leslie": (
        "yes yes yes yes no yes",
        [
            (
                models.Leslie([0, 1, 0], [0.5, 0.5]),
                {"fertility[1]": [0, 1, 2, 3], "fertility[2]": [0, 2, 4]},
                MAP,
            )
        ],
    ),
    "Leslie with a resource": (
        "yes no yes yes yes yes",
        [(models.ResourceLeslie(), FERTILITY, MAP)],
    ),
    "Ricker": ("yes no yes yes yes no", [(models.Ricker(), {"r": np.linspace(0.5, 30, 200)}, MAP)]),
    "McKendrick": (
        "no yes yes yes no yes",
        [(models.McKendrick(), {"b": [1, math.exp(1.25), 10]}, pj.Attractor(1000, 1000))],
    ),
}


def table() -> str:
    """A Markdown table, with the paper's answer in brackets wherever it differs."""
    lines = [["model", *COLUMNS], ["---"] * (len(COLUMNS) + 1)]
    for name, (paper, sweeps) in ROWS.items():
        seen = np.concatenate([pj.sweep(*arguments).regime.values.ravel() for arguments in sweeps])
        found = ["yes" if np.isin(seen, regimes).any() else "no" for regimes in COLUMNS.values()]
        pairs = zip(found, paper.split(), strict=True)
        lines.append([name, *(a if a == b else f"**{a}** ({b})" for a, b in pairs)])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


if __name__ == "__main__":
    print(table())
