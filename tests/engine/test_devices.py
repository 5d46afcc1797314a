import dataclasses
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import popjax as pj
from popjax.compiler.footprint import Footprint, cells_per_tile
from popjax.compiler.jaxprs import inner_jaxprs
from popjax.compiler.xla import backend as xla
from popjax.compiler.xla.unroll import with_unrolled_loops
from popjax.core.precision import _say_default_is_float32
from popjax.engine import devices, runner
from popjax.engine.job import make_job

# Stable equilibria, so that rounding differences between compilations do not grow.
ARGUMENTS = pj.models.Ricker(), {"r": np.linspace(2, 7, 50)}, pj.Orbit(100, 2)

FOUR_DEVICES = """
import jax, numpy as np, popjax as pj
from popjax.compiler.xla import backend as xla
used, compiled = set(), xla.compiled
def spy(*key):
    def call(*arguments):
        outputs = compiled(*key)(*arguments)
        used.update(outputs[0].devices())
        return outputs
    return call
xla.compiled = spy
arguments = pj.models.Ricker(), {"r": np.linspace(15, 40, 200)}, pj.Orbit(100, 2)
one = pj.sweep(*arguments, tile=16, backend="xla", devices=jax.devices()[2])
assert used == {jax.devices()[2]}, used
assert pj.sweep(*arguments, tile=16, backend="xla").identical(one)
assert len(used) == 4, used
"""


@pytest.mark.slow
def test_four_devices_share_the_work_and_agree_with_one():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-c", FOUR_DEVICES], env=environment, check=True)


@dataclasses.dataclass(frozen=True)
class Accelerator:
    platform: str = "tpu"
    device_kind: str = "imagined"
    memory: int = 2**30

    def memory_stats(self):
        return {"bytes_limit": self.memory, "bytes_in_use": self.memory // 2}


@pytest.fixture
def tpu(monkeypatch):
    """JAX lists a TPU that cannot run anything."""
    real = jax.local_devices
    monkeypatch.setattr(
        jax,
        "local_devices",
        lambda backend=None: real(backend=backend) if backend else [Accelerator()],
    )
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    runner.say_moved_to_host.cache_clear()
    _say_default_is_float32.cache_clear()


def test_a_tpu_defaults_to_float32_and_says_so_once(tpu):
    with pytest.warns(pj.PopjaxWarning, match="float32 by default") as said:
        results = [pj.sweep(*ARGUMENTS, devices="cpu") for _ in range(2)]
    assert len(said) == 1
    assert results[1].N.dtype == results[1].precision == "float32"


def test_float64_moves_from_a_tpu_to_the_host(tpu):
    result = pj.sweep(*ARGUMENTS, dtype="float64")
    assert result.device == "cpu"
    assert result.N.dtype == np.float64
    with pj.precision("float64"):
        assert jax.config.jax_default_device.platform == "cpu"


def test_eigenvalues_move_from_a_tpu_to_the_host(tpu):
    def largest(model):
        return {"root": jnp.linalg.eigvals(jnp.array([[0, model.r], [1, 0]])).real.max()}

    job = make_job(ARGUMENTS[0], {"r": [4, 9]}, largest, None, "float32")
    if xla.lowers_for(job.kernel, "tpu"):
        pytest.skip("this JAX can lower eig for a TPU")
    with pytest.warns(pj.PopjaxWarning, match="host's CPU"):
        result = pj.sweep(ARGUMENTS[0], {"r": [4, 9]}, largest, dtype="float32")
    np.testing.assert_allclose(result.root, [2, 3], rtol=1e-6)
    assert make_job(*ARGUMENTS, None, "float32").runner(runner.Tuning()).device == "tpu: imagined"


def test_an_accelerators_tile_follows_its_free_memory():
    cell = Footprint(operations=1e9, looped=3, largest=10_000)
    tiles = []
    for memory in 2**30, 2**33:
        workers = devices.worker_devices([Accelerator(memory=memory)])
        machine = devices.hardware(workers)
        tiles.append(cells_per_tile(cell, 10**9, 2, "tpu", room=machine.tile_bytes // 4))
        assert len(workers) == 2  # one computes while the other transfers and writes
        assert 2 * tiles[-1] * cell.largest * 4 < memory / 2
    assert tiles[1] == 8 * tiles[0]


@pytest.mark.parametrize("when", ["compiling", "running"])
def test_the_tile_is_halved_until_it_fits(monkeypatch, tmp_path, when):
    compiled, tried, limit = xla.compiled, set(), [16]

    def exhausted(*arguments):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory allocating 9 bytes.")

    def small_device(kernel, tile, *rest):
        tried.add(tile)
        if tile <= limit[0]:
            return compiled(kernel, tile, *rest)
        return exhausted() if when == "compiling" else exhausted

    expected = pj.sweep(*ARGUMENTS, tile=16, backend="xla")
    monkeypatch.setattr(xla, "compiled", small_device)
    xr.testing.assert_identical(
        pj.sweep(*ARGUMENTS, tile=64, backend="xla", store=tmp_path), expected
    )
    assert tried == {64, 32, 16}
    limit[0] = 0
    with pytest.raises(pj.PopjaxError, match="single cell"):
        pj.sweep(*ARGUMENTS, tile=64, backend="xla")


def unrolls(jaxpr):
    """How far each loop is unrolled, outermost first."""
    for equation in jaxpr.eqns:
        if equation.primitive is jax.lax.scan_p:
            yield equation.params["unroll"]
        for inner in inner_jaxprs(tuple(equation.params.values())):
            yield from unrolls(inner)


@pytest.mark.parametrize(
    ("inner", "passes", "expected"),
    [(1000, None, [1, 64]), (4, None, [64, 4]), (1000, 5, [1, 5]), (4, 8, [1, 4])],
)
def test_innermost_loops_are_unrolled(inner, passes, expected):
    def repeat(function, count):
        return lambda x: jax.lax.scan(lambda x, _: (function(x), None), x, None, count)[0]

    jaxpr = jax.make_jaxpr(repeat(repeat(jnp.sin, inner), 100))(1.0)
    assert list(unrolls(with_unrolled_loops(jaxpr, passes).jaxpr)) == expected


def test_an_accelerators_kernel_takes_many_steps_in_a_pass_and_agrees():
    kernel = make_job(*ARGUMENTS, None, "float32").kernel
    for platform, steps in ("cpu", 8), ("cuda", 64):
        function, specs = xla.tile_function(kernel, 8, platform)
        assert max(unrolls(jax.make_jaxpr(function)(*specs).jaxpr)) == steps
    tuned = pj.sweep(*ARGUMENTS, unroll=3, threads=1, devices="cpu", tile=16)
    xr.testing.assert_allclose(tuned, pj.sweep(*ARGUMENTS, tile=16), rtol=1e-12)


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ({"tile": 0}, "tile must be"),
        ({"unroll": 1.5}, "unroll must be"),
        ({"threads": True}, "threads must be"),
        ({"devices": "abacus"}, "no 'abacus' devices"),
        ({"devices": []}, "JAX devices"),
        ({"devices": 4}, "JAX devices"),
        ({"client": "a name"}, "dask.distributed.Client"),
    ],
)
def test_bad_options_are_explained(option, message):
    with pytest.raises(pj.PopjaxError, match=message):
        pj.sweep(*ARGUMENTS, **option)
