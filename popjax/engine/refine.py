"""The `refine` driver."""

import numbers
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, DTypeLike

from popjax.core.aliases import NamedValues
from popjax.core.errors import PopjaxError, check_choice, whole_number
from popjax.core.measure import MeasureLike
from popjax.core.model import Model
from popjax.engine.boundaries import trace_boundaries
from popjax.engine.job import Job, make_job
from popjax.engine.runner import LocalRunner, Tuning
from popjax.engine.tiles import gather, progress_bar

if TYPE_CHECKING:
    from tqdm import tqdm

# Following a thin region takes many rounds of a few cells each, and a short tile is padded.
_CELLS_PER_ROUND = 256


def refine(
    model: Model,
    over: Mapping[str, ArrayLike],
    measure: MeasureLike,
    initial: NamedValues | None = None,
    dtype: DTypeLike | None = None,
    *,
    by: str | Sequence[str] | None = None,
    stride: int = 8,
    check: int = 500,
    progress: bool | None = None,
) -> xr.Dataset:
    """A map like `sweep`'s, which spends cells only where the regime or stability changes.

    Both sides of every boundary that is found are computed at full resolution. A region that lies
    wholly between the cells of the first, coarse pass can be missed.

    Args:
        model: The model.
        over: The values of two parameters (or one, or three), each in order, at full resolution.
        measure: As for `sweep`, such as `Attractor()` or `Equilibrium()`.
        initial: Starting values, by observable.
        dtype: "float64" or "float32".
        by: The variables whose changes are traced, besides `status`. By default `regime`,
            `stable` and a map's `period`, or failing those every integer or boolean variable.
        stride: The spacing of the first pass, in cells: a power of two.
        check: How many of the inferred cells to compute as well, to estimate the agreement.
        progress: Whether to show a progress bar; by default only on long work.

    Returns:
        The variables in `by` and `status` at every cell; `computed`, which is false where those
        were inferred; and the other variables, which are NaN there. The attribute `saving` is the
        share of cells not computed, and `agreement` the estimated share that equal a full sweep's.
    """
    if not isinstance(stride, numbers.Integral) or stride < 1 or stride & (stride - 1):
        raise PopjaxError(f"stride must be a power of two, such as 8, not {stride!r}.")
    whole_number("check", check, 0)
    job = make_job(model, over, measure, initial, dtype)
    _check_grid(job)
    job.check_fits("Use a coarser grid, or stream a full sweep to disk with sweep(store=...).")
    with progress_bar(job.grid.size, progress) as bar:
        cells = _Cells(job, _traced_variables(job, by), bar)
        labels, computed = trace_boundaries(job.grid.shape, int(stride), cells.evaluate)
        inferred = np.flatnonzero(~computed)
        sample = np.random.default_rng(0).choice(inferred, min(check, inferred.size), replace=False)
        wrong = 0.0 if inferred.size == 0 else np.nan
        if sample.size:
            found = cells.evaluate(sample)
            wrong = np.mean(found != labels[sample]) * (inferred.size - sample.size) / labels.size
            labels[sample], computed[sample] = found, True
        bar.update(labels.size - bar.n)
    result = job.dataset(cells.arrays(labels, computed), cells.runner.device, cells.runner.backend)
    result["computed"] = tuple(job.grid.axes), computed.reshape(job.grid.shape)
    result.attrs["saving"] = float(1 - computed.mean())
    if not np.isnan(wrong):
        result.attrs["agreement"] = float(1 - wrong)
    return result


def _check_grid(job: Job) -> None:
    axes = job.grid.axes
    if not 1 <= len(axes) <= 3 or any(list(axis) != [dim] for dim, axis in axes.items()):
        raise PopjaxError(
            "refine needs a grid of one to three parameters, such as "
            "{'b': np.linspace(2, 20, 400), 'c_pa': np.linspace(0, 1, 400)}. Otherwise use sweep."
        )
    for path, values in job.grid.columns.items():
        steps = np.diff(values.astype(float))
        if not ((steps > 0).all() or (steps < 0).all()):
            raise PopjaxError(f"refine compares neighbours, so sort the values of {path!r}.")
    if "computed" in (*job.dims, *axes):
        raise PopjaxError("refine adds a variable called 'computed'. Give yours another name.")


def _traced_variables(job: Job, by: str | Sequence[str] | None) -> list[str]:
    outputs = job.kernel.outputs
    # In continuous time a period varies smoothly, so it has no boundaries to trace.
    whole = [
        name
        for name, spec in outputs.items()
        if spec.shape == ()
        and (
            spec.dtype.kind in "biu"
            or (name == "period" and not job.model.capabilities().time.continuous)
        )
    ]
    if by is None:
        names = [name for name in ("regime", "stable", "period") if name in whole]
        names = names or [name for name in whole if name != "status"]
    else:
        names = [by] if isinstance(by, str) else list(by)
    for name in names:
        check_choice("variable", name, outputs, "The measure")
    if not names or not set(names) <= set(whole):
        raise PopjaxError(
            "refine traces where an integer or boolean changes, and "
            f"{', '.join(n for n in names if n not in whole) or 'what this measure gives'} is not "
            "one. Use Attractor() or Equilibrium(), or a function such as "
            "lambda m: {'chaotic': pj.Lyapunov()(m)['lyapunov'] > 0}."
        )
    return list(dict.fromkeys([*names, "status"]))


class _Cells:
    """Computes cells on request, keeps their results, and numbers the labels that turn up."""

    def __init__(self, job: Job, traced: list[str], bar: "tqdm") -> None:
        self._job, self._traced, self._bar = job, traced, bar
        self._asked = np.zeros(0, np.int64)
        self._values = {
            name: np.zeros((job.grid.size, *spec.shape), spec.dtype)
            for name, spec in job.kernel.outputs.items()
        }
        #: The number of each label, and a cell that has it.
        self._labels: dict[bytes, tuple[int, int]] = {}
        usual = job.runner(Tuning())
        self.runner = LocalRunner(
            job.kernel,
            job.shared,
            lambda rows: job.grid.arguments(self._asked[rows]),
            job.grid.size,
            Tuning(min(usual.tile, _CELLS_PER_ROUND) if usual.device == "cpu" else usual.tile),
        )

    def evaluate(self, cells: np.ndarray) -> np.ndarray:
        self._asked = cells
        results = gather(self.runner, self._job.kernel.outputs, len(cells), False)
        for name, values in results.items():
            self._values[name][cells] = values
        self._bar.update(len(cells))
        rows = np.stack([np.nan_to_num(results[n].astype(float), nan=-1) for n in self._traced], 1)
        kinds, first, which = np.unique(rows, axis=0, return_index=True, return_inverse=True)
        numbered = [
            self._labels.setdefault(kind.tobytes(), (len(self._labels), cell))[0]
            for kind, cell in zip(kinds, cells[first], strict=True)
        ]
        return np.array(numbered, np.int32)[which.ravel()]

    def arrays(self, labels: np.ndarray, computed: np.ndarray) -> dict[str, np.ndarray]:
        examples = np.array([cell for _, cell in self._labels.values()])
        arrays = {}
        for name in self._job.dims:
            values = self._values[name]
            if name in self._traced:
                values = values[examples][labels]
            else:
                values = values if values.dtype.kind in "fc" else values.astype(float)
                values[~computed] = np.nan
            arrays[name] = values.reshape(self._job.grid.shape + values.shape[1:])
        return arrays
