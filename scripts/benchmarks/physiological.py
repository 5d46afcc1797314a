"""Equilibria of the trophic chain over a grid, against `solve_ivp` inside `fsolve`.

SciPy gets every advantage that a careful user would give it: the predator's equation solved by
hand, unknowns in logarithms, an eighth-order method, and the neighbouring cell's answer to start
from. It is timed on a sample of the rows. It does not find their stability, so popjax is timed
both without and with that.
"""

import numpy as np
from harness import CORES, on_all_cores, report, report_growth, scale, timed
from scipy.integrate import solve_ivp
from scipy.optimize import fsolve

COLUMNS, ROWS = 32, 32
RMAX = np.linspace(3e-4, 1.2e-4, COLUMNS)
AGREEMENT = 1e-6


def mortalities(rows):
    return np.linspace(0.008, 0.012, rows)


def imbalance(logs, Rmax, mu):
    R, P, births = np.exp(logs)
    f, prey = R / (R + 1.5e-5), 0.01 / (5000 * (0.5 - 0.01 * 0.1))
    age, tally = 0.0, [7.0, 1.0, 0.0, 0.0, 0.0]
    for stage, (entry, end) in enumerate([(0, 27), (0, 110), (1, 1e-11)]):
        hazard = mu + (5000 * P / (1 + 500 * prey) if stage == 0 else 0)

        def rates(age, y, stage=stage, hazard=hazard):
            length, alive = y[:2]
            area = f * length**2 * alive
            offspring = 0.003 * area if stage == 2 else 0
            weight = length**3 * alive if stage == 0 else 0
            return [0.006 * (300 * f - length), -hazard * alive, offspring, area, weight]

        def ends(age, y, entry=entry, end=end):
            return y[entry] - end

        ends.terminal = True
        life = solve_ivp(rates, (age, 1e5), tally, "DOP853", events=ends, rtol=1e-8, atol=1e-12)
        age, tally = life.t[-1], life.y[:, -1]
    intake, biomass = 1e-4 * births * tally[3], 9e-6 * births * tally[4]
    return np.log([tally[2], intake / (0.1 * (Rmax - R)), biomass / prey])


def scipy_row(mu):
    logs, row = np.log([1.5e-4, 1.3e-4, 2.8e-4]), []
    for Rmax in RMAX:
        logs = fsolve(imbalance, logs, (Rmax, mu), xtol=1e-8)
        row.append(np.exp(logs[:2]))
    return row


def main():
    import popjax as pj

    def run(factor=1, stability=False):
        over = {"mu": mortalities(ROWS * factor), "Rmax": RMAX}
        measure = pj.Equilibrium(stability=stability)
        return pj.sweep(pj.models.TrophicChain(), over, measure, progress=False)

    if (factor := scale()) > 1:
        report_growth("trophic chain", run, factor)
        return
    seconds, grid = timed(run, repeats=1)
    longer, judged = timed(lambda: run(stability=True), repeats=1)
    sample = np.linspace(0, ROWS - 1, CORES).astype(int)
    with on_all_cores() as spread:
        spread(abs, range(CORES))
        slow, rows = timed(lambda: spread(scipy_row, mortalities(ROWS)[sample]), 1, warm=False)

    ours = np.stack([grid["R"].values[sample], grid["P"].values[sample]], axis=-1)
    difference = np.abs(ours / np.array(rows) - 1).max()
    if grid["status"].any() or judged["status"].any() or not difference < AGREEMENT:
        raise SystemExit(f"popjax and SciPy disagree by {difference:.2g}.")
    rate, baseline = ROWS * COLUMNS / seconds, len(sample) * COLUMNS / slow
    report("largest relative difference from SciPy", difference, at_most=AGREEMENT)
    report(f"SciPy, equilibria a second ({len(sample)} of {ROWS} rows)", baseline)
    report("popjax, equilibria a second", rate)
    report("popjax / SciPy", rate / baseline, at_least=20)
    report("popjax, equilibria a second with their stability", rate * seconds / longer)
    report("popjax with stability / SciPy without", rate * seconds / longer / baseline)


if __name__ == "__main__":
    main()
