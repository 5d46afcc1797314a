"""Every family's sweep compiles for GPUs that are absent. `scripts/test-cuda` runs this."""

import functools
import re
import runpy
import subprocess
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import topologies

import popjax as pj
from popjax.compiler.backends import fused_for_gpu
from popjax.compiler.fused import gpu
from popjax.compiler.fused.errors import Unsupported
from popjax.compiler.xla import backend as xla
from popjax.engine.job import make_job

pytestmark = pytest.mark.cuda

_lowering = runpy.run_path(str(Path(__file__).with_name("test_lowering.py")))
CASES, job_for = _lowering["CASES"], _lowering["job_for"]
TILE = 1024
FACTS = "major", "minor", "cores", "threads", "shared", "l2", "memory", "rate"
GPUS = {
    "T4": dict(zip(FACTS, (7, 5, 40, 1024, 65536, 4, 15, 320), strict=True)),
    "A100": dict(zip(FACTS, (8, 0, 108, 2048, 166912, 40, 39, 1555), strict=True)),
}
TARGET = """
platform_name: "CUDA"
device_description_str: "{name}"
dnn_version_info {{ major: 9 }}
runtime_version {{ major: 13 }}
gpu_device_info {{
  cuda_compute_capability {{ major: {major} minor: {minor} }}
  core_count: {cores} fpus_per_core: 64 clock_rate_ghz: 1.5
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: {threads}
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  registers_per_block_limit: 65536 registers_per_core_limit: 65536
  shared_memory_per_block: 49152 shared_memory_per_block_optin: {shared}
  shared_memory_per_core: {shared} l2_cache_size: {l2}000000
  device_memory_size: {memory}000000000 memory_bandwidth: {rate}000000000
}}"""


@functools.cache
def device(name):
    target = TARGET.format(name=name, **GPUS[name])
    return topologies.get_topology_desc(
        name, "cuda", target_config=target, topology="1x1x1"
    ).devices[0]


@pytest.mark.parametrize("name", GPUS)
@pytest.mark.parametrize("case", CASES)
def test_xla_compiles(case, name):
    kernel, began = job_for(case, "float64").kernel, time.process_time()
    executable = xla.compiled(kernel, TILE, device(name))
    print(f"XLA, {case}, {name}: {time.process_time() - began:.1f} CPU seconds")
    shapes = [x.shape for x in jax.tree.leaves(executable.out_info)]
    assert shapes == [(TILE, *x.shape) for x in jax.tree.leaves(kernel.outputs)]


@pytest.mark.parametrize("case", CASES)
def test_a_fused_sweep_is_one_launch_that_assembles(case, monkeypatch, tmp_path):
    written, ptx = [], gpu.ptx
    monkeypatch.setattr(gpu, "ptx", lambda *given: written.append(ptx(*given)) or written[-1])
    job = job_for(case, "float64")
    if case == "physiological":  # its cohorts outgrow a thread's memory unless they are few
        with pytest.raises(Unsupported, match="so large a cell"):
            fused_for_gpu(job.kernel, TILE, device("T4"))
        few = pj.models.Daphnia(dt=0.5, cohorts=64)
        job = make_job(few, {"K": [0.2, 0.3]}, pj.Orbit(16, 16), None, None)
    program = fused_for_gpu(job.kernel, TILE, device("T4")).as_text()
    assert program.count('custom_call_target="__gpu$xla.gpu.ptx"') == 1 and " while(" not in program
    (tmp_path / "sweep.ptx").write_text(written[0])
    for name, facts in GPUS.items():
        command = ["ptxas", "-v", "--gpu-name", "sm_{major}{minor}".format(**facts), "sweep.ptx"]
        report = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert report.returncode == 0, report.stderr
        print(f"fused, {case}, {name}:", re.search(r"\d+ registers", report.stderr)[0])


def test_a_scatter_add_has_a_fixed_order(monkeypatch, tmp_path):
    def histogram(model):
        places = (model.r * jnp.arange(500.0) % 7).astype(int)
        return {"total": jnp.zeros(7).at[places].add(jnp.sin(model.r * jnp.arange(500.0)))}

    def adds_atomically(options, folder):
        monkeypatch.setattr(xla, "_GPU_OPTIONS", options | {"xla_dump_to": str(folder)})
        kernel = make_job(pj.models.Ricker(), {"r": [1, 2]}, histogram, None, None).kernel
        function, specs = xla.tile_function(kernel, 64, "cuda")
        with pj.precision():
            xla.compile_for(device("A100"), function, specs, np.dtype(float), 64)
        texts = [file.read_text() for file in folder.glob("*.ptx")]
        assert texts
        return any(re.search(r"\b(atom|red)\.\S*(add\.f64|cas)", text) for text in texts)

    ours = xla._GPU_OPTIONS
    assert adds_atomically({}, tmp_path / "plain") and not adds_atomically(ours, tmp_path / "ours")
