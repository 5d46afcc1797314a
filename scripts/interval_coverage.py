"""How often the 95% intervals of `fit` hold the truth, on censuses simulated here with NumPy.

python scripts/interval_coverage.py [--censuses 400] [--figure docs/images/coverage.png]
"""

import argparse
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import popjax as pj
from popjax.plotting.style import BLUE, GREEN, GREY, STYLE, VERMILION

LPA = {
    "b": 11.68,
    "c_el": 0.009264,
    "c_ea": 0.01097,
    "c_pa": 0.01779,
    "mu_l": 0.5129,
    "mu_a": 0.1108,
}
LPA_ERRORS = [[0.26, 0.03, 0.01], [0.03, 0.40, 0.01], [0.01, 0.01, 0.012]]
GROWING = {"r": 1.6, "c": 0.001}
CHAOTIC = {"r": 17.0, "c": 0.01}
INTERVALS = {"wald": (BLUE, "o"), "profile": (VERMILION, "s"), "bootstrap": (GREEN, "^")}


def table(series: list[Any], names: list[str]) -> pd.DataFrame:
    frames = [
        pd.DataFrame(counts, columns=names).assign(time=range(len(counts)), replicate=index)
        for index, counts in enumerate(series)
    ]
    return pd.concat(frames, ignore_index=True)


def beetles(rng: np.random.Generator) -> pd.DataFrame:
    """Four cultures of 19 censuses, with correlated process noise on the log scale."""
    b, c_el, c_ea, c_pa, mu_l, mu_a = LPA.values()
    states = [np.tile([[70.0], [35.0], [64.0]], 4)]
    for noise in rng.multivariate_normal(np.zeros(3), LPA_ERRORS, (18, 4)):
        L, P, A = states[-1]
        larvae, adults = (
            b * A * np.exp(-c_el * L - c_ea * A),
            P * np.exp(-c_pa * A) + (1 - mu_a) * A,
        )
        states.append(np.array([larvae, (1 - mu_l) * L, adults]) * np.exp(noise.T))
    return table(list(np.transpose(states, (2, 0, 1))), list("LPA"))


def ricker(r: float, c: float, start: float, censuses: int) -> np.ndarray:
    counts = [start]
    for _ in range(censuses - 1):
        counts.append(r * counts[-1] * np.exp(-c * counts[-1]))
    return np.array(counts)


def growth_curves(rng: np.random.Generator) -> pd.DataFrame:
    """Three populations that grow to their equilibrium, counted with negative-binomial errors."""
    means = [ricker(**GROWING, start=start, censuses=20) for start in (10, 20, 40)]
    return table([rng.poisson(rng.gamma(20, mean / 20)) for mean in means], ["N"])


def chaos(rng: np.random.Generator) -> pd.DataFrame:
    """Sixty censuses of a chaotic orbit, with lognormal errors of 10%."""
    orbit = ricker(**CHAOTIC, start=rng.uniform(50, 150), censuses=60)
    return table([orbit * rng.lognormal(0, 0.1, 60)], ["N"])


class Case(NamedTuple):
    model: Any
    truth: dict[str, float]
    simulate: Callable[[np.random.Generator], pd.DataFrame]
    options: dict[str, str]


CASES = {
    "LPA, one-step": Case(pj.models.LPA(), LPA, beetles, {"method": "one-step"}),
    "LPA, least squares": Case(pj.models.LPA(), LPA, beetles, {"method": "least-squares"}),
    "Ricker, trajectory,\nnegative binomial": Case(
        pj.models.Ricker(),
        GROWING,
        growth_curves,
        {"method": "trajectory", "errors": "negative-binomial"},
    ),
    "chaotic Ricker,\nmultiple shooting": Case(
        pj.models.Ricker(), CHAOTIC, chaos, {"method": "multiple-shooting"}
    ),
}


def coverage(case: Case, censuses: int, refits: int) -> pd.DataFrame:
    """The share of intervals that hold each parameter. Every fit counts, warned of or not."""
    truth, held = np.array(list(case.truth.values())), {method: [] for method in INTERVALS}
    for seed in range(censuses):
        fit = pj.fit(case.model, case.simulate(np.random.default_rng([7, seed])), **case.options)
        for method, hits in held.items():
            found = fit.intervals(method, parameters=list(case.truth), num=refits, seed=seed)
            hits.append((found["lower"].values <= truth) & (truth <= found["upper"].values))
    return pd.DataFrame({k: np.mean(hits, axis=0) for k, hits in held.items()}, list(case.truth))


def draw(results: dict[str, pd.DataFrame], censuses: int, path: Path) -> None:
    chance = 196 * np.sqrt(0.95 * 0.05 / censuses)
    with plt.rc_context(STYLE):
        widths = [len(shares) + 1 for shares in results.values()]
        figure, axes = plt.subplots(
            1,
            len(results),
            figsize=(10, 3.3),
            sharey=True,
            width_ratios=widths,
            layout="constrained",
        )
        axes = np.atleast_1d(axes)
        for axis, (title, shares) in zip(axes, results.items(), strict=True):
            band = f"95% ± chance in {censuses} censuses"
            axis.axhspan(95 - chance, 95 + chance, color=GREY, alpha=0.35, lw=0, label=band)
            axis.axhline(95, color=GREY, lw=1)
            for shift, (method, (colour, marker)) in enumerate(INTERVALS.items(), -1):
                x, name = np.arange(len(shares)) + 0.2 * shift, method.replace("wald", "Wald")
                axis.plot(x, 100 * shares[method], marker, color=colour, ms=5, label=name)
            axis.set_xticks(range(len(shares)), shares.index)
            axis.set(title=title, xlim=(-0.6, len(shares) - 0.4))
        lowest = 100 * min(shares.min().min() for shares in results.values())
        axes[0].set(ylim=(min(80, lowest - 2), 100), ylabel="intervals that hold the truth (%)")
        figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
        figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--censuses", type=int, default=400)
    parser.add_argument("--refits", type=int, default=500)
    parser.add_argument("--figure", type=Path, default=Path("coverage.png"))
    parser.add_argument("--only", default="", help="run the cases whose title holds this")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", pj.PopjaxWarning)
    results = {}
    for title, case in CASES.items():
        if arguments.only not in title:
            continue
        shares = results[title] = coverage(case, arguments.censuses, arguments.refits)
        print(
            " ".join(title.split()),
            pd.concat([shares, shares.mean().to_frame("mean").T]).round(3),
            sep="\n",
            flush=True,
        )
    draw(results, arguments.censuses, arguments.figure)


if __name__ == "__main__":
    main()
