"""An integro-difference sweep against batched scipy.fft and a loop over fftconvolve.

Ricker growth with a Gaussian kernel: 256 values of r, 4,096 points, 100 generations. The baselines
do less than popjax. Their round-off fills the domain within 30 generations, so they are timed in
full but compared after 6.
"""

import functools

import harness
import numpy as np
import scipy.fft
import scipy.signal

RATES = np.linspace(2, 20, 256)
POINTS, GENERATIONS, D = 4096, 100, 0.1
# 25 cells across the release, as on popjax's default grid.
SPACING = 0.08
COMPARED_AFTER = 6
# Rows in one batch: few enough to stay in cache, which is scipy.fft's best case.
BATCH = 8


def release(points):
    return np.where(np.abs(np.arange(points) - points // 2) <= 12, 2.0, 0.0)


def weights():
    """The kernel out to where it is below round-off."""
    kernel = np.exp(-((np.arange(-48, 49) * SPACING) ** 2) / (4 * D))
    return kernel / kernel.sum()


def batched_fft(generations, rates):
    kernel = weights()
    length = scipy.fft.next_fast_len(POINTS + kernel.size // 2, real=True)
    spectrum = scipy.fft.rfft(kernel, length)
    density = np.tile(release(POINTS), (len(rates), 1))
    for _ in range(generations):
        grown = rates[:, None] * density * np.exp(-density)
        moved = scipy.fft.irfft(scipy.fft.rfft(grown, length) * spectrum, length)
        density = np.maximum(moved[:, kernel.size // 2 :][:, :POINTS], 0)
    return density.sum(axis=1) * SPACING


def fftconvolve_loop(generations, rates):
    kernel, totals = weights(), []
    for r in rates:
        density = release(POINTS)
        for _ in range(generations):
            grown = r * density * np.exp(-density)
            density = np.maximum(scipy.signal.fftconvolve(grown, kernel, "same"), 0)
        totals.append(density.sum() * SPACING)
    return np.array(totals)


def popjax_totals(rates, generations=GENERATIONS, points=POINTS, spacing=SPACING):
    import popjax as pj

    domain = tuple((np.array([0, points]) - points // 2 - 0.5) * spacing)
    model = pj.Dispersal(pj.models.Ricker(), pj.kernels.Gaussian(D=D), domain=domain, points=points)
    last = pj.Orbit(0, generations, every=generations, observables="N")
    result = pj.sweep(model, {"local.r": rates}, last, progress=False)
    if result["status"].any():
        raise SystemExit("popjax reported a failure")
    return result["N"].values[:, -1]


def report_refinement():
    """A fixed domain with ever more points, where a direct sum would cost n squared."""
    sizes, seconds = (2**14, 2**18), []
    for points in sizes:
        run = functools.partial(popjax_totals, RATES[:2], 20, points, POINTS * SPACING / points)
        seconds.append(harness.timed(run)[0] / (points * np.log2(points)))
    harness.report(
        "time / (n log n) at 262,144 points over 16,384", seconds[1] / seconds[0], at_most=1.5
    )


def main():
    if (factor := harness.scale()) > 1:
        n_log_n = factor * np.log(factor * POINTS) / np.log(POINTS)
        harness.report_growth(
            "dispersal", lambda k: popjax_totals(RATES, points=POINTS * k), factor, n_log_n
        )
        return
    ours, _ = harness.timed(lambda: popjax_totals(RATES))
    early = popjax_totals(RATES, COMPARED_AFTER)
    harness.report("popjax, seconds", ours)
    batches = np.split(RATES, len(RATES) // BATCH)
    with harness.on_all_cores() as spread:
        for name, baseline, target in (
            ("batched scipy.fft", batched_fft, 1),
            ("a fftconvolve loop", fftconvolve_loop, 5),
        ):
            theirs = np.concatenate(spread(functools.partial(baseline, COMPARED_AFTER), batches))
            np.testing.assert_allclose(early, theirs, rtol=1e-5)
            run = functools.partial(spread, functools.partial(baseline, GENERATIONS), batches)
            seconds, _ = harness.timed(run, repeats=2, warm=False)
            harness.report(f"times faster than {name}", seconds / ours, at_least=target)
    report_refinement()


if __name__ == "__main__":
    main()
