"""Decides how a traced kernel is fused, and keeps what has been compiled."""

import threading

import jax

from popjax.compiler.fused.cpu import Executable, this_processor
from popjax.compiler.fused.errors import Unsupported
from popjax.compiler.fused.llvm_text import Lanes
from popjax.compiler.fused.program import Program
from popjax.compiler.kernel import TracedKernel
from popjax.core.errors import warn
from popjax.core.precision import precision

# Measured: the most operations in a kernel for which four groups of lanes, or two, are fastest.
_MAX_SIZE_FOR_GROUPS = {4: 500, 2: 6000}
# Further groups cost compile time, and help only while all the lanes' arrays stay in the cache.
_MIN_CELLS_FOR_GROUPS, _MAX_BYTES_FOR_GROUPS = 64, 2**20
_MAX_SCRATCH_BYTES = 2**29
# A tile should outlast the Python around it, and still leave several for each thread.
_WORK_PER_TILE, _TILES_PER_THREAD = 4e8, 4
_MIN_TILE, _MAX_TILE, _MAX_TILE_BYTES = 256, 16384, 2**23
# Below this many operations in all, XLA's longer compilation decides.
_WORK_WORTH_COMPILING = 4e9
_MAX_CACHED_BYTES = 2**26

_lock = threading.RLock()


def program(kernel: TracedKernel) -> Program:
    """The code of one cell of `kernel`.

    Raises:
        Unsupported: If the back end lacks something that it uses.
    """
    with _lock:
        if "program" not in kernel.compiled:
            try:
                with precision(kernel.dtype):
                    kernel.compiled["program"] = Program(kernel.jaxpr, len(kernel.shared))
            except Unsupported as error:
                kernel.compiled["program"] = str(error)
            except (
                ArithmeticError,
                AssertionError,
                AttributeError,
                LookupError,
                TypeError,
                ValueError,
            ) as error:
                # A later JAX may describe an operation in a way that no rule expects.
                kernel.compiled["program"] = f"a rule for some of this work ({error!r:.200})"
                warn(
                    f"The fused back end failed with {error!r:.200} under JAX {jax.__version__}. "
                    "XLA gives the same results more slowly. Upgrade popjax, or report this."
                )
    if isinstance(found := kernel.compiled["program"], str):
        raise Unsupported(found)
    return found


def is_faster(kernel: TracedKernel, cells: int, vector_bytes: int) -> bool:
    """Whether fusing is likely to give the answer sooner than XLA.

    XLA wins on long work with large arrays: it has tuned matrix products, and it vectorises along
    an array, which needs neither many cells nor room for many in the cache.
    """
    cost, width = program(kernel).cost, vector_bytes // kernel.dtype.itemsize
    if cost.scratch_bytes > _MAX_SCRATCH_BYTES:
        return False
    if cost.work * max(cells / width, 1) < _WORK_WORTH_COMPILING:
        return True
    crowded = cells < width or cost.scratch_bytes * width > _MAX_CACHED_BYTES
    return (cost.array_work if crowded else cost.product_work) < cost.work / 2


def lanes_for(kernel: TracedKernel, tile: int, vector_bytes: int) -> Lanes:
    """How many cells run together. Every choice gives the same bits."""
    cost, width = program(kernel).cost, vector_bytes // kernel.dtype.itemsize
    while width > 1 and (width >= 2 * tile or width * cost.scratch_bytes > _MAX_SCRATCH_BYTES):
        width //= 2
    for groups, size in _MAX_SIZE_FOR_GROUPS.items():
        cached = width * groups * cost.scratch_bytes <= _MAX_BYTES_FOR_GROUPS
        if cost.size <= size and cached and tile >= max(_MIN_CELLS_FOR_GROUPS, width * groups):
            return Lanes(width, groups)
    return Lanes(width)


def cells_per_tile(kernel: TracedKernel, cells: int, threads: int) -> int:
    """How many cells to run in one call: a power of two."""
    if cells == 1:
        return 1
    cost = program(kernel).cost
    tile = min(max(_WORK_PER_TILE / max(cost.work, 1), _MIN_TILE), _MAX_TILE)
    # Even a few cells get whole vectors, so that sweeps of most sizes share their compiled code.
    share = max(cells / (_TILES_PER_THREAD * threads), 64 // kernel.dtype.itemsize)
    tile = min(tile, share, _MAX_TILE_BYTES / max(kernel.cell_bytes, 1))
    return 1 << (max(int(tile), 64 // kernel.dtype.itemsize).bit_length() - 1)


def compiled(kernel: TracedKernel, tile: int) -> Executable:
    """`kernel` for this machine's processor, with lanes that suit calls of `tile` cells."""
    lanes = lanes_for(kernel, tile, this_processor().vector_bytes)
    with _lock:
        if lanes not in kernel.compiled:
            kernel.compiled[lanes] = Executable(program(kernel).source(lanes))
    return kernel.compiled[lanes]
