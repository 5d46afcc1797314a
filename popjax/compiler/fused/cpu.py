"""Compiles a kernel's source for this machine's processor, and calls it."""

import ctypes
import dataclasses
import functools
import math
import sys
import threading
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from popjax.compiler.fused.arrays import host_parts, part_types
from popjax.compiler.fused.errors import Unsupported
from popjax.compiler.fused.graph import as_numpy
from popjax.compiler.fused.instructions import LAPACK
from popjax.compiler.fused.program import Source

# LLVM calls these where the processor has no instruction for them.
_IMPLIED_FUNCTIONS = ("ceil", "floor", "fmod", "rint")
_ENTRY = """
define void @run(i64* %table, i8* %scratch, i64 %count, i32* %stop) #0 {{
entry:
{flush}
br label %head
head:
%cell = phi i64 [0, %entry], [%next, %head]
call void @cells(i64* %table, i8* %scratch, i64 %cell, i32* %stop)
%next = add i64 %cell, {step}
%more = icmp slt i64 %next, %count
br i1 %more, label %head, label %done
done:
{restore}
ret void
}}
attributes #0 = {{ noinline nounwind "min-legal-vector-width"="512" "prefer-vector-width"="512" }}
"""
# Subnormal numbers count as zero, as in XLA. A dying population would otherwise linger at 5e-324,
# where arithmetic is also many times slower. Each pair sets the flags and restores them.
_FLUSHING = {
    "x86_64": (
        """%word = alloca i32
call void asm sideeffect "stmxcsr ($0)", "r,~{memory}"(i32* %word)
%old = load volatile i32, i32* %word
%new = or i32 %old, 32832
store volatile i32 %new, i32* %word
call void asm sideeffect "ldmxcsr ($0)", "r,~{memory}"(i32* %word)""",
        """store volatile i32 %old, i32* %word
call void asm sideeffect "ldmxcsr ($0)", "r,~{memory}"(i32* %word)""",
    ),
    "aarch64": (
        """%old = call i64 asm sideeffect "mrs $0, fpcr", "=r"()
%new = or i64 %old, 16777216
call void asm sideeffect "msr fpcr, $0", "r,~{memory}"(i64 %new)""",
        """call void asm sideeffect "msr fpcr, $0", "r,~{memory}"(i64 %old)""",
    ),
}
_SIGNATURE = ctypes.CFUNCTYPE(
    None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int64, ctypes.c_void_p
)
_CACHE_LINE = 64


@dataclasses.dataclass(frozen=True)
class Processor:
    """A processor, in LLVM's terms."""

    triple: str
    name: str
    features: str

    @property
    def architecture(self) -> str:
        return self.triple.partition("-")[0].replace("arm64", "aarch64")

    @property
    def vector_bytes(self) -> int:
        features = self.features.split(",")
        return 64 if "+avx512f" in features else 32 if "+avx2" in features else 16


@functools.cache
def llvm() -> Any:
    """llvmlite's bindings, ready to compile. They are loaded on first use."""
    from llvmlite import binding

    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    binding.initialize_native_asmparser()
    return binding


@functools.cache
def this_processor() -> Processor:
    binding = llvm()
    try:
        features = binding.get_host_cpu_features().flatten()
    except RuntimeError:  # some systems do not tell
        features = ""
    processor = Processor(binding.get_process_triple(), binding.get_host_cpu_name(), features)
    if processor.architecture not in _FLUSHING:
        raise Unsupported(f"support for {processor.architecture} processors")
    return processor


def _lapack_address(routine: str) -> int:
    from scipy.linalg import cython_lapack

    capsule = cython_lapack.__pyx_capi__[routine]
    name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
        ("PyCapsule_GetName", ctypes.pythonapi)
    )
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    return pointer(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, name(capsule))


@functools.cache
def _link(function: str) -> None:
    if function.startswith(LAPACK):
        return llvm().add_symbol(function, _lapack_address(function.removeprefix(LAPACK)))
    library = ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None)
    try:
        address = ctypes.cast(library[function], ctypes.c_void_p).value
    except AttributeError:
        raise Unsupported(f"the C library's {function!r} on this system") from None
    llvm().add_symbol(function, address)


def _aligned(count: int, dtype: np.dtype) -> np.ndarray:
    """Memory that starts on a cache line, so that no vector straddles two."""
    memory = np.empty(count * dtype.itemsize + _CACHE_LINE, np.uint8)
    start = -memory.ctypes.data % _CACHE_LINE
    return memory[start : start + count * dtype.itemsize].view(dtype)


def blank_output(shape: tuple[int, ...], dtype: np.dtype, cells: int) -> np.ndarray:
    """An array of `shape` for each cell, laid out as a kernel writes it: with the cells last."""
    return (
        _aligned(math.prod(shape) * cells, dtype)
        .reshape(*shape, cells)
        .transpose(len(shape), *range(len(shape)))
    )


class Run(Protocol):
    def __call__(
        self,
        inputs: Sequence[np.ndarray],
        cells: int,
        into: Sequence[np.ndarray] | None = None,
        stop: ctypes.c_int32 | None = None,
    ) -> list[np.ndarray]:
        """The outputs of `cells` cells. Like the `inputs`, each has the cells along its first axis.

        Args:
            into: Rows of `blank_output` arrays to fill, in place of new ones.
            stop: Setting this from another thread ends the call early, and spoils its outputs.
        """


class Executable:
    """`source`, compiled. Calls release the GIL, and may be made from several threads at once."""

    def __init__(self, source: Source, processor: Processor | None = None) -> None:
        binding, processor = llvm(), processor or this_processor()
        for function in (*source.function.library, *_IMPLIED_FUNCTIONS):
            _link(function)
        flush, restore = _FLUSHING[processor.architecture]
        entry = _ENTRY.format(flush=flush, restore=restore, step=source.lanes.cells)
        module = binding.parse_assembly(source.function.text + entry, binding.create_context())
        module.triple = processor.triple
        machine = binding.Target.from_triple(processor.triple).create_target_machine(
            cpu=processor.name, features=processor.features, opt=2, jit=True
        )
        # The engine owns the machine code, so it must live as long as the function.
        self._engine = binding.create_mcjit_compiler(module, machine)
        self._engine.finalize_object()
        self._run = _SIGNATURE(self._engine.get_function_address("run"))
        self._source, self._local = source, threading.local()

    def bound(self, shared: Sequence[Any]) -> Run:
        """The kernel with the arguments that all cells share."""
        arrays = [np.array(part, order="C") for x in shared for part in host_parts(as_numpy(x))]
        arrays += self._source.tables
        return functools.partial(self._call, arrays, [(x.ctypes.data, 1) for x in arrays])

    def _call(
        self,
        kept_alive: list[np.ndarray],
        shared: list[tuple[int, int]],
        inputs: Sequence[np.ndarray],
        cells: int,
        into: Sequence[np.ndarray] | None = None,
        stop: ctypes.c_int32 | None = None,
    ) -> list[np.ndarray]:
        source = self._source
        padded = -(-cells // source.lanes.cells) * source.lanes.cells
        # Spare lanes repeat the last cell, so that they end when it does.
        rows = slice(None) if padded == cells else np.minimum(np.arange(padded), cells - 1)
        read, table = [], list(shared)
        for part in (part for x in inputs for part in host_parts(as_numpy(x))):
            read.append(np.ascontiguousarray(part[rows].transpose(*range(1, part.ndim), 0)))
            table.append((read[-1].ctypes.data, padded))
        written = []
        for place, (shape, dtype) in enumerate(source.outputs):
            if into is not None and padded == cells and dtype.kind not in "cV":
                written.append([into[place]])
            else:
                written.append([blank_output(shape, part, padded) for part in part_types(dtype)])
        table += [(x.ctypes.data, _stride(x)) for parts in written for x in parts]

        if "scratch" not in vars(self._local):
            self._local.scratch = _aligned(source.function.scratch_bytes, np.dtype(np.uint8))
        addresses, flag = np.array(table, np.uint64), ctypes.c_int32() if stop is None else stop
        self._run(
            addresses.ctypes.data, self._local.scratch.ctypes.data, padded, ctypes.byref(flag)
        )

        results = []
        for place, ((shape, dtype), parts) in enumerate(zip(source.outputs, written, strict=True)):
            if into is None and len(parts) == 1:
                results.append(parts[0][:cells])
                continue
            results.append(blank_output(shape, dtype, cells) if into is None else into[place])
            for whole, part in zip(host_parts(results[-1]), parts, strict=True):
                if whole is not part:
                    whole[...] = part[:cells]
        return results


def _stride(output: np.ndarray) -> int:
    """How many numbers lie between one element of a cell's output and its next."""
    steps = [
        step for step, size in zip(output.strides[1:], output.shape[1:], strict=True) if size > 1
    ]
    return steps[-1] // output.itemsize if steps else 0
