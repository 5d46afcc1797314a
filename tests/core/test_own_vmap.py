"""Under a user's own vmap LAPACK gets one matrix at a time, since a batch can hang two cores."""

import re

import jax
import numpy as np
import pytest

import popjax as pj
from popjax import models

pytestmark = pytest.mark.slow
CELLS = 53
LESLIE = models.NonlinearLeslie(b=[0.0] + [1.0] * 7, mu=[0.1] * 9, c=0.1)
CASES = {
    "implicit solver": (models.PreyPredator(solver="kvaerno5"), "c1", pj.Orbit(0, 1), "x"),
    "conservation law": (
        models.MassAction(["A -> B", "B -> A"], k=[1.0, 2.0], initial={"A": 1, "B": 1}),
        "k[0]",
        pj.Equilibrium(),
        "A",
    ),
    "invader": (models.Competition(), "c1", pj.Demography(population=["y"]), "growth_rate"),
    "spectrum": (LESLIE, "c", pj.Lyapunov(8, 8, spectrum=True), "lyapunov_spectrum"),
    "patch": (
        pj.Dispersal(models.Ricker(), pj.kernels.Gaussian()),
        "r",
        pj.CriticalPatch(),
        "critical_length",
    ),
}


@pytest.mark.parametrize(("model", "path", "measure", "name"), CASES.values(), ids=CASES)
def test_a_batch_of_gradients_hands_lapack_single_matrices(model, path, measure, name, float64):
    def result(value):
        return measure(model.replace({path: value}))[name].sum()

    batched = jax.jit(jax.vmap(jax.value_and_grad(result)))
    lines = batched.lower(np.linspace(0.1, 0.2, CELLS)).as_text().split("\n")
    calls = [line for line in lines if re.search("@lapack|triangular_solve", line)]
    assert not [call for call in calls if re.search(rf"[<x]{CELLS}x", call)]
