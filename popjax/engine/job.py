"""One measure of one model over one grid: checked and traced, but not yet compiled."""

import dataclasses
import functools
from collections.abc import Iterator, Mapping

import numpy as np
import xarray as xr
from jaxtyping import Array
from numpy.typing import DTypeLike

from popjax.compiler.kernel import TracedKernel, kernel_for
from popjax.core.aliases import NamedValues
from popjax.core.checks import checked_model
from popjax.core.coverage import check_covered
from popjax.core.labels import Labels
from popjax.core.measure import (
    Measure,
    MeasureLike,
    MeasureList,
    Results,
    as_measure,
    check_indices,
)
from popjax.core.model import Model, discretised_for
from popjax.core.overrun import warn_of_overrun
from popjax.core.paths import set_parameters
from popjax.core.precision import precision, resolve_dtype
from popjax.engine.dataset import labelled, provenance, variable_dims, xarray_warming_up
from popjax.engine.grid import Grid, Over, make_grid
from popjax.engine.memory import check_fits
from popjax.engine.runner import LocalRunner, Runner, Tuning
from popjax.engine.tiles import gather


def _measure_cell(
    shared: tuple[Model, Measure, tuple[str, ...]], cell: Array, *values: Array
) -> Results:
    model, measure, paths = shared
    model = set_parameters(model, dict(zip(paths, values, strict=True)))
    noise = model.capabilities().noise
    return measure(noise.in_cell(cell) if noise else model)


@dataclasses.dataclass(frozen=True)
class Job:
    """Everything that decides the numbers of a sweep."""

    model: Model
    grid: Grid
    measure: MeasureList
    dtype: np.dtype

    @property
    def shared(self) -> tuple[Model, Measure, tuple[str, ...]]:
        return self.model, self.measure, tuple(self.grid.columns)

    @functools.cached_property
    def kernel(self) -> TracedKernel:
        cell = [np.zeros(2, np.uint32), *(np.zeros(()) for _ in self.grid.columns)]
        kernel = kernel_for(_measure_cell, self.shared, cell, self.dtype)
        warn_of_overrun(kernel.user_calls, check_indices, self._extremes())
        return kernel

    def _extremes(self) -> Iterator[tuple[Measure, Model]]:
        """The measure and the model, with every swept value at its least and at its greatest."""
        for end in (0, 1) if self.grid.size > 1 else (0,):
            values = {path: span[end] for path, span in self.grid.ranges.items()}
            yield self.measure, set_parameters(self.model, values)

    @functools.cached_property
    def labels(self) -> Labels:
        with precision(self.dtype):
            return self.measure.labels(self.model)

    @functools.cached_property
    def dims(self) -> dict[str, tuple]:
        return variable_dims(self.grid, self.kernel.outputs, self.labels)

    def runner(self, tuning: Tuning) -> LocalRunner:
        """What runs the grid on this machine."""
        preferred = self.model.capabilities().tuning.cells_per_tile()
        return LocalRunner(
            self.kernel, self.shared, self.grid.arguments, self.grid.size, tuning, preferred
        )

    def dataset(
        self, arrays: Mapping[str, np.ndarray], device: str, backend: str, kind: str = "sweep"
    ) -> xr.Dataset:
        """Label `arrays`, which have the grid's shape followed by each variable's own."""
        attrs = provenance(kind, self.model, self.measure, self.dtype) | {
            "device": device,
            "backend": backend,
        }
        return labelled(self.model, self.grid, arrays, self.dims, self.labels, attrs)

    def check_fits(self, remedy: str) -> None:
        """Refuse, with the advice `remedy`, a result that memory cannot hold."""
        check_fits(self.grid.size * self.kernel.cell_bytes, remedy)

    def compute(self, runner: Runner, progress: bool | None, kind: str = "sweep") -> xr.Dataset:
        """The whole result, in memory."""
        shapes = {name: self.grid.shape + self.kernel.outputs[name].shape for name in self.dims}
        with xarray_warming_up():
            flat = gather(runner, self.kernel.outputs, self.grid.size, progress)
        arrays = {name: flat[name].reshape(shape) for name, shape in shapes.items()}
        return self.dataset(arrays, runner.device, runner.backend, kind)


def make_job(
    model: Model,
    over: Over,
    measure: MeasureLike,
    initial: NamedValues | None,
    dtype: DTypeLike | None,
) -> Job:
    """Check a user's arguments and bind them together."""
    model = checked_model(model, initial)
    grid, measure = make_grid(model, over), as_measure(measure)
    check_covered(model, measure.time_simulated())
    with precision():
        model = discretised_for(model, grid.ranges, measure.time_simulated())
    return Job(model, grid, measure, resolve_dtype(dtype))
