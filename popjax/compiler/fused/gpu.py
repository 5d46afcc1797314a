"""Compiles a kernel's source to PTX, with one cell to a thread, and launches it through XLA.

A whole tile is then one launch, however long its loops. The custom call is internal to XLA and no
GPU has run this, so a runner checks its first cells against the CPU.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from popjax.compiler.fused.arrays import part_types
from popjax.compiler.fused.cpu import llvm
from popjax.compiler.fused.errors import Unsupported
from popjax.compiler.fused.program import Source

THREADS_PER_BLOCK = 64

_TRIPLE = "nvptx64-nvidia-cuda"
# A T4's. The driver translates PTX for any later GPU.
_ARCHITECTURE = "sm_75"
_MAX_LOCAL_BYTES = 2**19
# CUDA's limit on a kernel's arguments is 4 KiB.
_MAX_ARGUMENTS = 512
# An angle too large for the polynomials gives NaN, and so a status.
_STAND_INS = {"sin", "cos"}


def thread_text(source: Source, arguments: int, shared: int, cells: int) -> str:
    """`source` with `@thread(i64 cell, i8* ...)`, which takes each buffer of its table in turn.

    The first `shared` of them are the same for all `cells`.
    """
    function = source.function
    if lacking := sorted(function.library - _STAND_INS - {"fmod"}):
        raise Unsupported(f"the library function {lacking[0]!r} on a GPU")
    if function.scratch_bytes > _MAX_LOCAL_BYTES or arguments > _MAX_ARGUMENTS:
        raise Unsupported("room for so large a cell in one thread of a GPU")
    text = function.text
    for name in _STAND_INS:
        stand_in = (
            f"define internal double @{name}(double %x) {{\nret double 0x7FF8000000000000\n}}"
        )
        text = text.replace(f"declare double @{name}(double)", stand_in)
    lines = [
        f"define void @thread(i64 %cell{''.join(f', i8* %a{n}' for n in range(arguments))}) {{",
        f"%table = alloca i64, i32 {2 * arguments}",
        f"%scratch = alloca i8, i32 {function.scratch_bytes + 1}, align 16",
        "%stop = alloca i32",
        "store i32 0, i32* %stop",
    ]
    for n in range(arguments):
        lines.append(f"%address{n} = ptrtoint i8* %a{n} to i64")
        for slot, number in enumerate([f"%address{n}", 1 if n < shared else cells], 2 * n):
            lines.append(f"%slot{slot} = getelementptr i64, i64* %table, i32 {slot}")
            lines.append(f"store i64 {number}, i64* %slot{slot}")
    lines += "call void @cells(i64* %table, i8* %scratch, i64 %cell, i32* %stop)", "ret void", "}"
    return "\n".join([text, *lines, "attributes #0 = { nounwind }"])


def ptx(thread: str, arguments: int, cells: int) -> str:
    """The PTX of the kernel `sweep`, which runs `thread` for each of `cells` cells."""
    pointers = ", ".join(f"i8* %a{n}" for n in range(arguments))
    text = f"""{thread.replace("define void @thread", "define internal void @thread")}
declare i32 @llvm.nvvm.read.ptx.sreg.tid.x()
declare i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
define ptx_kernel void @sweep({pointers}) {{
%block = call i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
%within = call i32 @llvm.nvvm.read.ptx.sreg.tid.x()
%first = mul i32 %block, {THREADS_PER_BLOCK}
%number = add i32 %first, %within
%cell = zext i32 %number to i64
%wanted = icmp ult i64 %cell, {cells}
br i1 %wanted, label %work, label %done
work:
call void @thread(i64 %cell, {pointers})
br label %done
done:
ret void
}}"""
    binding = llvm()
    machine = binding.Target.from_triple(_TRIPLE).create_target_machine(_ARCHITECTURE, "+ptx70")
    module = binding.parse_assembly(text, binding.create_context())
    module.triple, module.data_layout = _TRIPLE, str(machine.target_data)
    return machine.emit_assembly(module)


def launch(
    thread: str, operands: Sequence[Array], results: Sequence[jax.ShapeDtypeStruct], cells: int
) -> Sequence[Array]:
    """Run `thread` on the GPU. It takes the `operands` and then the `results`."""
    code = ptx(thread, len(operands) + len(results), cells)
    escaped = code.replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n").replace("\t", " ")
    settings = (
        f'{{name = "sweep", kernel_type = "ptx", kernel_data = "{escaped}", shared_mem_bytes = 0, '
        f"grid_x = {-(-cells // THREADS_PER_BLOCK)}, grid_y = 1, grid_z = 1, "
        f"block_x = {THREADS_PER_BLOCK}, block_y = 1, block_z = 1}}"
    )
    return jax.ffi.ffi_call(
        "__gpu$xla.gpu.ptx", results, custom_call_api_version=2, legacy_backend_config=settings
    )(*operands)


def tile_function(source: Source, shared: int, cells: int) -> Callable[..., list[Array]]:
    """A JAX function of `shared` arguments and then those of `cells` cells, like XLA's."""

    def sweep_tile(*arguments: Any) -> list[Array]:
        common = [part for x in arguments[:shared] for part in _parts(x)]
        common += [part for table in source.tables for part in _parts(jnp.asarray(table))]
        own = [jnp.moveaxis(part, 0, -1) for x in arguments[shared:] for part in _parts(x)]
        planes = [
            [jax.ShapeDtypeStruct((*shape, cells), _in_memory(x)) for x in part_types(dtype)]
            for shape, dtype in source.outputs
        ]
        results = list(itertools.chain.from_iterable(planes))
        thread = thread_text(source, len(common) + len(own) + len(results), len(common), cells)
        written = iter(launch(thread, [*common, *own], results, cells))
        return [
            jnp.moveaxis(_whole([next(written) for _ in parts], dtype), -1, 0)
            for parts, (_, dtype) in zip(planes, source.outputs, strict=True)
        ]

    return sweep_tile


def _in_memory(dtype: np.dtype) -> np.dtype:
    return np.dtype(np.uint8) if dtype.kind == "b" else dtype


def _parts(array: Array) -> list[Array]:
    if not isinstance(array.dtype, np.dtype):
        return list(jnp.moveaxis(jax.random.key_data(array), -1, 0))
    if array.dtype.kind == "c":
        return [array.real, array.imag]
    return [array.astype(_in_memory(array.dtype))]


def _whole(parts: Sequence[Array], dtype: np.dtype) -> Array:
    if dtype.kind == "V":
        raise Unsupported("a random key as a result on a GPU")
    return jax.lax.complex(*parts) if dtype.kind == "c" else parts[0].astype(dtype)
