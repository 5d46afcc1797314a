"""Other ways to compute the Lyapunov exponent of LPA, for maps.py to time."""

import ctypes
import math
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

import numba
import numpy as np

C_EL, C_EA, MU_L, MU_A = 0.01209, 0.01155, 0.2055, 0.96
START = (250.0, 5.0, 100.0)
TRANSIENT = DURATION = 1000


def compile_c() -> Callable[[str, np.ndarray, np.ndarray, int], np.ndarray]:
    """`call(name, c_pa, b, numbers_per_cell)` for the functions of lpa.c."""
    flags = [
        "-O3",
        "-march=native",
        "-mprefer-vector-width=512",
        "-ffast-math",
        "-fopenmp",
        "-fPIC",
    ]
    with tempfile.TemporaryDirectory() as folder:
        source = Path(__file__).with_name("lpa.c")
        subprocess.run(["gcc", *flags, "-c", source], cwd=folder, check=True)
        # Linked without -ffast-math, which would change how this whole process treats underflow.
        link = ["gcc", "-shared", "-fopenmp", "lpa.o", "-o", "lpa.so", "-lmvec", "-lm"]
        subprocess.run(link, cwd=folder, check=True)
        library = ctypes.CDLL(f"{folder}/lpa.so")

    def call(name: str, c_pa: np.ndarray, b: np.ndarray, width: int) -> np.ndarray:
        out = np.empty((len(b), width))
        pointers = [array.ctypes.data_as(ctypes.c_void_p) for array in (c_pa, b, out)]
        getattr(library, name)(ctypes.c_long(len(b)), TRANSIENT, DURATION, *pointers)
        return out

    return call


@numba.njit(parallel=True, fastmath=True)
def with_numba(c_pa: np.ndarray, b: np.ndarray) -> np.ndarray:
    """A hand-derived tangent, renormalised every eighth step as popjax's is."""
    out = np.empty(len(b))
    for i in numba.prange(len(b)):
        L, P, A = START
        for _ in range(TRANSIENT):
            larvae = b[i] * A * math.exp(-C_EL * L - C_EA * A)
            L, P, A = larvae, (1 - MU_L) * L, P * math.exp(-c_pa[i] * A) + (1 - MU_A) * A
        dL, dP, dA, total = 0.3, 0.4, 0.3, 0.0
        for t in range(1, DURATION + 1):
            eggs, spared = b[i] * math.exp(-C_EL * L - C_EA * A), math.exp(-c_pa[i] * A)
            dL, dP, dA = (
                eggs * (dA - A * (C_EL * dL + C_EA * dA)),
                (1 - MU_L) * dL,
                spared * (dP - P * c_pa[i] * dA) + (1 - MU_A) * dA,
            )
            L, P, A = eggs * A, (1 - MU_L) * L, P * spared + (1 - MU_A) * A
            if t % 8 == 0:
                size = abs(dL) + abs(dP) + abs(dA)
                dL, dP, dA, total = dL / size, dP / size, dA / size, total + math.log(size)
        out[i] = total / DURATION
    return out


def plain_jax() -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """`jit(vmap(...))` over the whole grid, with the state as one vector."""
    import jax
    import jax.numpy as jnp

    import popjax as pj

    def cell(c_pa: jax.Array, b: jax.Array) -> jax.Array:
        def step(x: jax.Array) -> jax.Array:
            L, P, A = x
            adults = P * jnp.exp(-c_pa * A) + (1 - MU_A) * A
            return jnp.stack([b * A * jnp.exp(-C_EL * L - C_EA * A), (1 - MU_L) * L, adults])

        def measured(_: int, carry: tuple) -> tuple:
            x, v = jax.jvp(step, carry[:1], carry[1:2])
            size = jnp.abs(v).sum()
            return x, v / size, carry[2] + jnp.log(size)

        x = jax.lax.fori_loop(0, TRANSIENT, lambda _, x: step(x), jnp.array(START))
        start = x, jnp.array([0.3, 0.4, 0.3]), 0.0
        return jax.lax.fori_loop(0, DURATION, measured, start)[2] / DURATION

    batched = jax.jit(jax.vmap(cell))

    def run(c_pa: np.ndarray, b: np.ndarray) -> np.ndarray:
        with pj.precision("float64"):
            return np.asarray(batched(c_pa, b))

    return run


@numba.njit
def _mapping(x: np.ndarray, parameters: np.ndarray) -> np.ndarray:
    (L, P, A), (c_pa, b) = x, parameters
    adults = P * math.exp(-c_pa * A) + (1 - MU_A) * A
    return np.array([b * A * math.exp(-C_EL * L - C_EA * A), (1 - MU_L) * L, adults])


@numba.njit
def _jacobian(x: np.ndarray, parameters: np.ndarray, *_: object) -> np.ndarray:
    (L, P, A), (c_pa, b) = x, parameters
    eggs, spared = b * math.exp(-C_EL * L - C_EA * A), math.exp(-c_pa * A)
    return np.array(
        [
            [-C_EL * eggs * A, 0.0, eggs * (1 - C_EA * A)],
            [1 - MU_L, 0.0, 0.0],
            [0.0, spared, 1 - MU_A - c_pa * P * spared],
        ]
    )


def with_pynamicalsys(cells: np.ndarray) -> np.ndarray:
    """One call for each row (c_pa, b), as that package is used."""
    from pynamicalsys import DiscreteDynamicalSystem

    system = DiscreteDynamicalSystem(
        mapping=_mapping, jacobian=_jacobian, system_dimension=3, number_of_parameters=2
    )
    options = {"transient_time": TRANSIENT, "num_exponents": 1}
    exponents = [
        system.lyapunov(np.array(START), TRANSIENT + DURATION, parameters=row, **options)
        for row in cells
    ]
    return np.array(exponents).reshape(len(cells), -1)[:, 0]
