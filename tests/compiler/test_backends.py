"""The two back ends as a sweep uses them: the choice between them, and their agreement."""

import ctypes
import functools
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import popjax as pj
from popjax import models
from popjax.compiler import backends
from popjax.compiler.fused import backend as fused
from popjax.compiler.fused import cpu, gpu
from popjax.core.paths import get_parameter
from popjax.engine import runner
from popjax.engine.job import make_job

ricker = models.Ricker(r=5)
#: Models that settle, so that differences in rounding do not grow.
FAMILIES = {
    "Map": lambda: (models.LPA(mu_a=0.5, b=3), "b"),
    "vector map": lambda: (models.ResourceLeslie(), "e2"),
    "Noisy": lambda: (pj.Noisy(ricker, environmental=0.1, demographic=0.01), "r"),
    "Flow": lambda: (models.PreyPredator(r_y=0.5, solver="tsit5"), "c1"),
    "AgeStructured": lambda: (models.ContinuousLPA(dt=1.0), "v_a"),
    "Pulsed": lambda: (models.PulsedRicker(b=8), "b"),
    "Dispersal": lambda: (
        pj.Dispersal(ricker, pj.kernels.Gaussian(0.1), domain=4, points=32, edges="absorbing"),
        "r",
    ),
    "Physiological": lambda: (models.Daphnia(dt=0.5, cohorts=64), "K"),
}
MEASURES = {
    "Orbit": lambda span, path: pj.Orbit(span, span),
    "Extrema": lambda span, path: pj.Extrema(0, span / 4, num=2),
    "Lyapunov": lambda span, path: pj.Lyapunov(span, span),
    "Attractor": lambda span, path: pj.Attractor(0, span),
    "Extinction": lambda span, path: pj.Extinction(span),
    "Sensitivity": lambda span, path: pj.Sensitivity(pj.Orbit(0, span), wrt=path),
    "Equilibrium": lambda span, path: pj.Equilibrium(),
    "Demography": lambda span, path: pj.Demography(),
}


def cases():
    for family in FAMILIES:
        for name in MEASURES:
            if family == "Noisy" and name in ("Equilibrium", "Demography"):
                continue
            everyday = name == "Orbit" and family in ("Map", "Noisy", "Flow", "AgeStructured")
            yield pytest.param(family, name, marks=() if everyday else pytest.mark.slow)


def sweep_of(family, name):
    model, path = FAMILIES[family]()
    over = {path: float(get_parameter(model, path)) * np.linspace(1, 1.02, 3)}
    return model, over, MEASURES[name](32 * model.dt, path)


@pytest.mark.parametrize(("family", "name"), list(cases()))
@pytest.mark.filterwarnings("ignore:.*Say what the births")
def test_the_back_ends_agree(family, name):
    ours, theirs = (pj.sweep(*sweep_of(family, name), backend=x) for x in ("auto", "xla"))
    assert (ours.backend, theirs.backend) == ("fused", "xla") and not ours.status.any()
    xr.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-10)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_fast_path_applies_under_this_version_of_jax(family):
    job = make_job(*sweep_of(family, "Lyapunov"), None, None)
    assert job.runner(runner.Tuning()).backend == "fused"


def test_float32_is_fused_too():
    arguments = sweep_of("Map", "Lyapunov")
    single = pj.sweep(*arguments, dtype="float32", backend="fused")
    assert single.lyapunov.dtype == np.float32
    np.testing.assert_allclose(single.lyapunov, pj.sweep(*arguments).lyapunov, rtol=1e-3)


def test_a_chaotic_cell_is_the_same_in_any_sweep_and_any_tile():
    values, orbit = np.linspace(17, 20, 700), pj.Orbit(300, 3)
    whole = pj.sweep(ricker, {"r": values}, orbit)
    xr.testing.assert_equal(pj.sweep(ricker, {"r": values}, orbit, tile=3, threads=1), whole)
    xr.testing.assert_equal(pj.sweep(ricker, {"r": values[-1:]}, orbit), whole.isel(r=[-1]))


def test_new_values_are_not_compiled_again(monkeypatch):
    measure = pj.Lyapunov(19, 24)
    first = pj.sweep(ricker, {"r": np.linspace(1, 9, 1001)}, measure)
    monkeypatch.setattr(fused, "Executable", None)
    second = pj.sweep(models.Ricker(c=3), {"r": np.linspace(2, 3, 2000)}, measure)
    assert first.backend == second.backend == "fused"


def spectrum(model):
    return {"power": jnp.abs(jnp.fft.fft(model.r * jnp.ones(4)))[0]}


def test_what_cannot_be_fused_goes_to_xla_or_is_named():
    result = pj.sweep(ricker, {"r": [1, 2]}, spectrum)
    assert result.backend == "xla" and list(result.power.values) == [4, 8]
    with pytest.raises(pj.PopjaxError, match=r"lacks the operation 'fft'. Use backend='auto'"):
        pj.sweep(ricker, {"r": [1, 2]}, spectrum, backend="fused")
    with pytest.raises(pj.PopjaxError, match="Did you mean 'fused'"):
        pj.sweep(ricker, {"r": [1, 2]}, spectrum, backend="fuse")


def test_long_work_with_large_matrices_is_left_to_xla():
    def backend(side, steps):
        projection = models.Matrix(np.full((side, side), 1 / side))
        job = make_job(projection, {}, pj.Orbit(steps, 1), None, None)
        return backends.choose_backend(job.kernel, "auto", "cpu", 256)

    assert (backend(200, 10**5), backend(200, 10), backend(3, 10**8)) == ("xla", "fused", "fused")


def test_a_fault_in_the_compiler_falls_back_with_a_warning(monkeypatch):
    monkeypatch.setattr(fused, "Program", lambda *_: {}["a parameter of a later JAX"])
    with pytest.warns(pj.PopjaxWarning, match="fused back end failed"):
        result = pj.sweep(ricker, {"r": [1, 2]}, lambda model: {"x": model.r + 11})
    assert result.backend == "xla" and list(result.x.values) == [12, 13]


def test_a_failure_elsewhere_stops_a_tile_that_would_never_end():
    def endless_for_the_first(model):
        return {"x": jax.lax.while_loop(lambda x: x < 1.5, lambda x: x * model.r, 1.0)}

    def interrupted(span, outputs):
        raise KeyboardInterrupt

    job = make_job(ricker, {"r": [1, 2]}, endless_for_the_first, None, None)
    with pytest.raises(KeyboardInterrupt):
        job.runner(runner.Tuning(1, threads=2)).run([range(1), range(1, 2)], interrupted)
    assert not any(thread.name.startswith("popjax-tiles") for thread in threading.enumerate())


def test_a_store_resumes_with_the_back_end_that_began_it(tmp_path):
    arguments = ricker, {"r": np.linspace(17, 20, 64)}, pj.Orbit(300, 3)
    whole = pj.sweep(*arguments, store=tmp_path, backend="xla", tile=8).load()
    next((tmp_path / "status").glob("c.*")).unlink()
    xr.testing.assert_identical(pj.sweep(*arguments, store=tmp_path), whole)
    assert pj.load(tmp_path).backend == "xla"


def launch_on_the_cpu(thread, operands, results, cells, spoil=0):
    """Stands in for a GPU: the code of one thread, run for each cell in turn."""
    binding = cpu.llvm()
    assert ".entry sweep" in gpu.ptx(thread, len(operands) + len(results), cells)
    machine = binding.Target.from_triple(binding.get_process_triple()).create_target_machine()
    engine = binding.create_mcjit_compiler(binding.parse_assembly(thread), machine)
    engine.finalize_object()
    pointers = [ctypes.c_void_p] * (len(operands) + len(results))
    run = ctypes.CFUNCTYPE(None, ctypes.c_int64, *pointers)(engine.get_function_address("thread"))
    outputs = [np.empty(x.shape, x.dtype) for x in results]
    arrays = [*(np.array(x, order="C") for x in operands), *outputs]
    for cell in range(cells):
        run(cell, *(x.ctypes.data for x in arrays))
    return [jnp.asarray(x + spoil) for x in outputs]


def refused(*arguments):
    raise jax.errors.JaxRuntimeError("INTERNAL: CUDA_ERROR_INVALID_PTX")


@pytest.mark.parametrize(
    ("launch", "warning"),
    [
        (launch_on_the_cpu, None),
        (functools.partial(launch_on_the_cpu, spoil=1), "gave other numbers"),
        (refused, "could not be launched"),
    ],
    ids=["right", "wrong", "refused"],
)
def test_a_gpu_is_checked_against_the_cpu(launch, warning, monkeypatch):
    arguments = models.LPA(), {"b": np.linspace(2, 8, 70)}, [pj.Equilibrium(), pj.Extinction(40)]
    wanted, real = pj.sweep(*arguments), runner.hardware

    def uncompiled(kernel, tile, device):
        source = fused.program(kernel).source(backends.Lanes())
        return gpu.tile_function(source, len(kernel.shared), tile)

    monkeypatch.setattr(runner, "hardware", lambda x: real(x)._replace(platform="cuda"))
    monkeypatch.setattr(gpu, "launch", launch)
    for module in (backends, runner):
        monkeypatch.setattr(module, "fused_for_gpu", uncompiled)
    job = make_job(*arguments, None, None)
    assert job.runner(runner.Tuning()).backend == "xla"  # on a GPU it must be asked for
    if warning:
        with pytest.warns(pj.PopjaxWarning, match=warning):
            assert job.runner(runner.Tuning(64, backend="fused")).backend == "xla"
    else:
        found = pj.sweep(*arguments, backend="fused", tile=64)
        assert found.backend == "fused"
        xr.testing.assert_allclose(found, wanted, rtol=1e-9)
