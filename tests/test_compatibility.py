"""Every family against every measure and driver, as the tables in docs/compatibility.md claim."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import popjax as pj
from popjax import models
from popjax.core.paths import get_parameter, set_parameters
from popjax.engine.job import make_job

pytestmark = pytest.mark.slow
COMPILE_QUICKLY = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}


class Family(NamedTuple):
    model: Any
    path: str
    values: tuple[float, float]
    other: dict  # a second parameter and its range
    observable: str

    @property
    def span(self):
        return 32 * self.model.dt


def families():
    ricker, c = models.Ricker(), {"c": (0.5, 2)}
    noisy = pj.Noisy(ricker, environmental=0.1, observation=0.1, common_noise=True)
    beetles, fleas = models.ContinuousLPA(dt=1.0), models.Daphnia(dt=0.5, cohorts=64)
    spatial = pj.Dispersal(ricker, pj.kernels.Gaussian(0.1), domain=4, points=32, edges="absorbing")
    return {
        "Map": Family(ricker, "r", (0.5, 5), c, "N"),
        "Noisy": Family(noisy, "r", (3, 5), c, "N"),
        "Flow": Family(
            models.PreyPredator(r_y=0.5, solver="tsit5"),
            "c1",
            (0.2, 0.05),
            {"c2": (0.01, 0.02)},
            "x",
        ),
        "AgeStructured": Family(beetles, "v_a", (0.02, 0.06), {"beta": (8, 10)}, "A"),
        "Pulsed": Family(models.PulsedRicker(b=20), "b", (2, 20), c, "N"),
        "Dispersal": Family(spatial, "r", (0.5, 5), c, "N"),
        "Physiological": Family(fleas, "K", (0.1, 0.3), {"mu": (0.09, 0.1)}, "R"),
    }


FAMILIES = families()
MEASURES = {
    "Orbit": lambda f: pj.Orbit(0, f.span),
    "Extrema": lambda f: pj.Extrema(0, f.span, num=2),
    "Lyapunov": lambda f: pj.Lyapunov(0, f.span),
    "Attractor": lambda f: pj.Attractor(0, f.span),
    "Equilibrium": lambda f: pj.Equilibrium(),
    "Cycle": lambda f: pj.Cycle(1),
    "Demography": lambda f: pj.Demography(),
    "Extinction": lambda f: pj.Extinction(f.span),
    "Spread": lambda f: pj.Spread(10, 20),
    "CriticalPatch": lambda f: pj.CriticalPatch(),
    "Sensitivity": lambda f: pj.Sensitivity(pj.Orbit(0, f.span), wrt=f.path),
    "Bifurcation": lambda f: pj.Bifurcation(f.model, f.path, f.values, num=10),
    "ParticleFilter": lambda f: pj.ParticleFilter(simulated_census(f), particles=64),
}


def simulated_census(family):
    every = 1 if isinstance(family.model, pj.Noisy) else family.span / 8
    run = pj.simulate(family.model, family.span, every=every)
    counts = run[family.observable].values * np.random.default_rng(0).lognormal(
        0, 0.02, run.sizes["time"]
    )
    return pd.DataFrame({"time": run.time, family.observable: counts})


def whole_census(family):
    run = pj.simulate(family.model, 4, every=1).drop_vars(["status", "density"], errors="ignore")
    return pd.DataFrame({"time": run.time} | {name: run[name] for name in run})


def ranges(family):
    return {family.path: family.values} | family.other


def final_size(family):
    orbit = pj.Orbit(0, family.span)
    return lambda model: {"last": orbit(model)[family.observable][-1], "status": 0}


DRIVERS = {
    "simulate": lambda f: pj.simulate(f.model, f.span),
    "continuation": lambda f: pj.continuation(f.model, f.path, f.values, num=10),
    "boundary": lambda f: pj.boundary(f.model, ranges(f), lines=2, num=10),
    "convergence": lambda f: pj.convergence(
        f.model, values=np.array([1, 0.5]) * min(f.model.dt, 0.1), duration=4
    ),
    "fit": lambda f: pj.fit(
        f.model,
        simulated_census(f),
        "particle" if isinstance(f.model, pj.Noisy) else "trajectory",
        free=f.path,
        initial="model",
        time_unit=1,
        starts=1,
    ),
    "refine": lambda f: pj.refine(
        f.model,
        {f.path: np.linspace(*f.values, 9)},
        lambda model: {"large": final_size(f)(model)["last"] > 1},
    ),
    "sobol_indices": lambda f: pj.sobol_indices(f.model, f.other, final_size(f), num=16),
    "migration_balance": lambda f: pj.migration_balance(f.model, whole_census(f)),
    "phase_portrait": lambda f: pj.phase_portrait(f.model),
    "between_censuses": lambda f: pj.between_censuses(f.model, 2),
    "generations": lambda f: pj.generations(f.model, 2),
    "to_leslie": lambda f: pj.to_leslie(f.model),
}


def documented(names):
    """(family, name, works) for each cell of the page's tables that is in a row of `names`."""
    page = (Path(__file__).parents[1] / "docs/compatibility.md").read_text("utf-8")
    rows = {
        name: cells.split(" | ")
        for name, cells in re.findall(r"^\| `(\w+)` \| (.*) \|$", page, re.M)
    }
    return [
        pytest.param(FAMILIES[family], name, cell.startswith("yes"), id=f"{family}-{name}")
        for name in names
        for family, cell in zip(FAMILIES, rows[name], strict=True)
    ]


@pytest.mark.parametrize(("family", "name", "works"), documented(MEASURES))
def test_measure(family, name, works, float64):
    if not works:
        with pytest.raises(pj.PopjaxError):
            pj.sweep(family.model, {}, MEASURES[name](family))
        return
    if name == "Spread":
        family = family._replace(model=pj.Dispersal(family.model.local, family.model.kernel))
    measure = MEASURES[name](family)
    path = next(iter(family.other)) if name == "Bifurcation" else family.path
    middle = float(get_parameter(family.model, path))
    job = make_job(family.model, {path: [middle]}, measure, None, None)
    assert "status" in job.dims

    def total(value):
        results = measure(set_parameters(job.model, {path: value}))
        if name == "Demography":  # the others may be undefined, and then so are their derivatives
            results = {key: results[key] for key in ("growth_rate", "stable_structure", "status")}
        real = [x for x in results.values() if jnp.issubdtype(x.dtype, jnp.floating)]
        return sum(jnp.where(jnp.isfinite(x), x, 0).sum() for x in real), results["status"]

    step = 1e-5 * middle
    everything = jax.jit(
        jax.vmap(jax.value_and_grad(total, has_aux=True)), compiler_options=COMPILE_QUICKLY
    )
    (values, status), slopes = everything(middle + step * np.arange(-1.0, 2))
    assert not status.any()
    if name == "ParticleFilter":
        # Resampling makes the estimate jump; test_particle_filter.py checks its gradient's mean.
        assert np.isfinite(slopes).all() and slopes.all()
        return
    rounding = 1e-8 * abs(values[1]) / middle
    np.testing.assert_allclose(slopes[1], (values[2] - values[0]) / (2 * step), 1e-4, rounding)


@pytest.mark.filterwarnings("ignore::popjax.core.errors.PopjaxWarning")
@pytest.mark.parametrize(("family", "name", "works"), documented(DRIVERS))
def test_driver(family, name, works):
    if not works:
        with pytest.raises(pj.PopjaxError):
            DRIVERS[name](family)
        return
    result = DRIVERS[name](family)
    if name == "fit":
        fitted, true = (pj.parameters(m) for m in (result.model, family.model))
        assert all(np.allclose(fitted[path], true[path], rtol=0.1) for path in true)
    elif name == "to_leslie":
        assert isinstance(result, pj.Map)
    else:
        assert result.attrs["kind"] and not np.any(result.get("status", 0))
