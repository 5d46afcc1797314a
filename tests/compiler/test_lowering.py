"""Every family's sweep kernel lowers for accelerators. Nothing here runs on one."""

import os
import subprocess
import sys

import pytest

import popjax as pj
from popjax.compiler.xla import backend as xla
from popjax.core.paths import get_parameter
from popjax.engine.job import make_job
from popjax.engine.store.identity import code_digest

models = pj.models
SHORT = pj.Orbit(16, 16)
#: A model of each family, a parameter to sweep, and the measures that suit it.
CASES = {
    "map": lambda: (models.LPA(), "b", pj.Lyapunov(160, 160)),
    "map regimes": lambda: (models.LPA(), "b", pj.Attractor(160, 160)),
    "map gradients": lambda: (models.Ricker(), "r", pj.Sensitivity(SHORT, wrt=["c"])),
    "matrix": lambda: (models.ResourceLeslie(), "e2", pj.Lyapunov(16, 16, spectrum=True)),
    "noisy": lambda: (pj.Noisy(models.Ricker(), environmental=0.1), "r", SHORT),
    "flow": lambda: (models.PreyPredator(), "c1", pj.Lyapunov(16, 16)),
    "stiff flow": lambda: (models.Logistic(solver="stiff"), "r", SHORT),
    "age-structured": lambda: (models.ContinuousLPA(), "v_a", pj.Attractor(100, 100)),
    "pulsed": lambda: (models.PulsedLPA(), "b", SHORT),
    "dispersal": lambda: (
        models.Dispersal(models.Ricker(), pj.kernels.Gaussian()),
        "local.r",
        pj.Spread(8, 8),
    ),
    "reaction-diffusion": lambda: (models.FisherKPP(), "r", pj.Spread(8, 8)),
    "physiological": lambda: (models.Medfly(), "beta0", SHORT),
    "equilibrium": lambda: (models.LPA(), "b", pj.Equilibrium()),
    "demography": lambda: (models.LPA(), "b", pj.Demography()),
}
EVERYDAY = {"map", "flow", "pulsed", "dispersal"}
# These need the eigenvalues of an unsymmetric matrix, which JAX may not lower for a TPU.
MAY_MOVE_TO_HOST = {"equilibrium", "demography"}


def job_for(case, dtype):
    model, path, measure = CASES[case]()
    value = get_parameter(model, path)
    return make_job(model, {path: [value, 1.01 * value]}, measure, None, dtype)


@pytest.mark.parametrize(("platform", "dtype"), [("cuda", "float64"), ("tpu", "float32")])
@pytest.mark.parametrize(
    "case", [pytest.param(c, marks=() if c in EVERYDAY else pytest.mark.slow) for c in CASES]
)
def test_a_kernel_lowers(case, platform, dtype):
    kernel = job_for(case, dtype).kernel
    if platform == "tpu" and case in MAY_MOVE_TO_HOST and not xla.lowers_for(kernel, platform):
        platform = "cpu"
    exported = xla.exported(kernel, 64, platform)
    assert exported.platforms == (platform,)
    assert [x.shape for x in exported.out_avals] == [
        (64, *spec.shape) for _, spec in sorted(kernel.outputs.items())
    ]
    text = exported.mlir_module()
    assert "python_" not in text  # a callback to the host
    assert dtype == "float64" or "xf64>" not in text


def fingerprints():
    return [code_digest(job_for(case, "float32")) for case in CASES]


@pytest.mark.slow
def test_fingerprints_are_the_same_in_another_process():
    script = f"import runpy; print(*runpy.run_path({__file__!r})['fingerprints']())"
    environment = os.environ | {"PYTHONHASHSEED": "1"}
    there = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
    here = dict(zip(CASES, fingerprints(), strict=True))
    assert dict(zip(CASES, there.split(), strict=True)) == here
    assert len(set(here.values())) == len(CASES)
