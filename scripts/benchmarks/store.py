"""What streaming to a store costs, the memory of 10^8 cells, and what refinement saves.

The large sweep needs about 1 GB of free space in the temporary folder.
"""

import multiprocessing
import statistics
import tempfile
import time
from pathlib import Path

import numpy as np
from harness import peak_megabytes, report, report_growth, scale, timed

import popjax as pj

MODEL = pj.models.LPA(mu_a=0.96)


def grid(rows: int, columns: int) -> dict[str, np.ndarray]:
    return {"c_pa": np.linspace(0, 1, rows), "b": np.linspace(2, 20, columns)}


def lyapunov(rows: int = 256, store: Path | None = None):
    return pj.sweep(MODEL, grid(rows, 256), pj.Lyapunov(1000, 1000), store=store, progress=False)


def streamed(rows: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        lyapunov(rows, Path(folder))


def overhead() -> None:
    """The two sides take turns, so that a drift in the machine's speed falls on both."""
    with tempfile.TemporaryDirectory() as folder:
        lyapunov(store=Path(folder, "warm"))
        ratios = []
        for turn in range(15):
            store = Path(folder, str(turn))
            plain, expected = timed(lyapunov, repeats=1, warm=False)
            stored = timed(lambda store=store: lyapunov(store=store), repeats=1, warm=False)[0]
            assert pj.load(store).identical(expected), "the store differs from the plain sweep"
            ratios.append(stored / plain)
    report("Lyapunov grid, time with a store / without", statistics.median(ratios), at_most=1.1)


def hundred_million_cells() -> None:
    """Orbits are short, since memory does not depend on their length."""
    with tempfile.TemporaryDirectory() as folder:
        store, over, measure = Path(folder, "result.zarr"), grid(10**4, 10**4), pj.Lyapunov(8, 8)
        began = time.perf_counter()
        result = pj.sweep(MODEL, over, measure, store=store, progress=False)
        report("10^8 cells, seconds", time.perf_counter() - began)
        report("10^8 cells, peak MB", peak_megabytes(), at_most=1000)
        pj.plot(result).figure.savefig(Path(folder, "figure.png"))
        report("10^8 cells, peak MB after plotting", peak_megabytes(), at_most=1000)
        size = sum(file.stat().st_size for file in store.rglob("*") if file.is_file())
        report("10^8 cells, MB on disk", size / 1e6)
        sample = result.isel(c_pa=slice(None, None, 1111), b=slice(None, None, 1111))
        expected = pj.sweep(MODEL, {path: sample[path].values for path in over}, measure)
        np.testing.assert_allclose(sample.lyapunov, expected.lyapunov, atol=1e-9)


def refinement() -> None:
    model = pj.models.LPA()
    maps = {
        "regimes over b and mu_a": (model, "mu_a", 512, pj.Attractor(1000, 500)),
        "regimes over b and c_pa": (MODEL, "c_pa", 512, pj.Attractor(1000, 500)),
        "stability over b and mu_a": (model, "mu_a", 256, pj.Equilibrium()),
    }
    for name, (model, path, side, measure) in maps.items():
        over = {"b": np.linspace(2, 20, side), path: np.linspace(0.01, 0.99, side)}
        times, results = [], []
        for driver in pj.sweep, pj.refine:
            # Enough cells to compile the tile that the whole grid will use.
            driver(model, over | {path: over[path][:32]}, measure, progress=False)
            began = time.perf_counter()
            results.append(driver(model, over, measure, progress=False))
            times.append(time.perf_counter() - began)
        full, refined = results
        traced = [v for v in ("regime", "period", "stable", "status") if v in full]
        same = (full[traced].fillna(0) == refined[traced].fillna(0)).to_dataarray().all("variable")
        report(f"refining {name}, % of cells saved", 100 * refined.saving)
        report(f"refining {name}, time of the full grid / refined", times[0] / times[1])
        print(f"refining {name}, agreement: {float(same.mean()):.3%}", end=" ")
        print(f"(its own estimate: {refined.agreement:.3%})")
        assert same.mean() > 0.98, "the refined map differs from the full grid"


if __name__ == "__main__":
    if (factor := scale()) > 1:
        report_growth("streamed Lyapunov grid", lambda size: streamed(256 * size), factor)
    else:
        # In a process of its own, so that its peak memory is its own.
        process = multiprocessing.get_context("spawn").Process(target=hundred_million_cells)
        process.start()
        process.join()
        assert process.exitcode == 0
        overhead()
        refinement()
