"""Writes the simulated census that `popjax.example_census()` points to."""

import numpy as np

import popjax as pj

TRUTH = {"b": 10.0, "c_el": 0.009, "c_ea": 0.01, "c_pa": 0.018, "mu_l": 0.5, "mu_a": 0.11}
NOISE = {"L": 0.3, "P": 0.2, "A": 0.08}
CULTURES = "ABCD"
CENSUSES = 21


def census_text() -> str:
    model = pj.Noisy(pj.models.LPA(**TRUTH), environmental=NOISE, seed=1)
    runs = pj.sweep(model, {"replicate": range(len(CULTURES))}, pj.Orbit(0, CENSUSES - 1))
    counts = np.round(np.stack([runs[stage].values for stage in NOISE], axis=-1)).astype(int)
    lines = [
        "# Simulated data: no beetle was counted. Made by scripts/make_example_census.py.",
        "# The LPA model with " + "; ".join(f"{name} = {x:g}" for name, x in TRUTH.items()),
        "# Normal noise on the log scale with standard deviations "
        + "; ".join(f"{name} {x:g}" for name, x in NOISE.items()),
        "Week,Culture,Larvae,Pupae,Adults",
    ]
    for culture, rows in zip(CULTURES, counts, strict=True):
        lines += [f"{2 * n},{culture},{L},{P},{A}" for n, (L, P, A) in enumerate(rows)]
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    pj.example_census().write_text(census_text(), encoding="utf-8")
