"""Computes a sample of a store's finished cells again."""

import numpy as np

from popjax.engine.job import Job
from popjax.engine.runner import LocalRunner, Tuning
from popjax.engine.store.agreement import Agreement, Cells, agreement, nudge_size, nudged
from popjax.engine.store.chunks import ChunkWriter
from popjax.engine.store.identity import solver_tolerance
from popjax.engine.tiles import gather

# About a second on one core.
_OPERATIONS_PER_SAMPLE, _BYTES_PER_SAMPLE = 2e9, 2**22
_MIN_CELLS, _MAX_CELLS = 32, 1024
_REPEATS = 4


def compare_sample(job: Job, stored: ChunkWriter) -> Agreement:
    """How some finished cells, from all over the grid, agree with what `job` gives for them."""
    kernel = job.kernel
    affordable = min(
        _OPERATIONS_PER_SAMPLE / max(kernel.footprint.operations, 1),
        _BYTES_PER_SAMPLE / kernel.cell_bytes,
    )
    cells, values = stored.sample(int(np.clip(affordable, _MIN_CELLS, _MAX_CELLS)))
    if not len(cells):
        return Agreement.CLOSE

    def compute(share: float, seed: int) -> Cells:
        shared, columns = nudged((job.shared, job.grid.arguments(cells)), share, seed)
        runner = LocalRunner(
            kernel, shared, lambda rows: [x[rows] for x in columns], len(cells), Tuning()
        )
        return gather(runner, kernel.outputs, len(cells), False)

    nudge = nudge_size(job.dtype.name, solver_tolerance(job.model))
    return agreement(values, compute, nudge, _REPEATS)
