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
from popjax.core.paths import set_parameters

pytestmark = pytest.mark.slow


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
    spatial = pj.Dispersal(ricker, pj.kernels.Gaussian(0.1), domain=80, points=256)
    return {
        "Map": Family(ricker, "r", (3, 5), c, "N"),
        "Noisy": Family(pj.Noisy(ricker, environmental=0.1), "r", (3, 5), c, "N"),
        "Flow": Family(models.Logistic(), "r", (0.5, 1), {"K": (5, 10)}, "N"),
        "AgeStructured": Family(models.ContinuousLPA(), "beta", (8, 10), {"v_a": (0.1, 0.2)}, "A"),
        "Pulsed": Family(models.PulsedRicker(b=20), "b", (15, 20), c, "N"),
        "Dispersal": Family(spatial, "r", (3, 5), c, "N"),
        "Physiological": Family(models.Daphnia(), "K", (0.25, 0.3), {"mu": (0.09, 0.1)}, "R"),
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
}


def simulated_census(family):
    run = pj.simulate(family.model, family.span, every=family.span / 8)
    counts = run[family.observable].values * np.random.default_rng(0).lognormal(0, 0.02, 9)
    return pd.DataFrame({"time": run.time, family.observable: counts})


def ranges(family):
    return {family.path: family.values} | family.other


def final_size(family):
    return lambda model: {"last": pj.Orbit(0, family.span)(model)[family.observable][-1]}


DRIVERS = {
    "simulate": lambda f: pj.simulate(f.model, f.span),
    "continuation": lambda f: pj.continuation(f.model, f.path, f.values, num=5),
    "boundary": lambda f: pj.boundary(f.model, ranges(f), lines=2, num=5),
    "convergence": lambda f: pj.convergence(
        f.model, values=np.array([1, 0.5]) * min(f.model.dt, 0.1), duration=4
    ),
    "fit": lambda f: pj.fit(
        f.model,
        simulated_census(f),
        "trajectory",
        free=f.path,
        initial="model",
        time_unit=1,
        starts=1,
    ),
    "phase_portrait": lambda f: pj.phase_portrait(
        models.PreyPredator() if isinstance(f.model, pj.Flow) else f.model
    ),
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
    measure, over = MEASURES[name](family), {family.path: family.values}
    if not works:
        with pytest.raises(pj.PopjaxError):
            pj.sweep(family.model, over, measure)
        return
    result = pj.sweep(family.model, over, measure, tile=2)  # under jit and vmap
    assert not result.status.any()

    def total(value):
        results = measure(set_parameters(family.model, {family.path: value}))
        return sum(jnp.nansum(x) for x in results.values() if jnp.issubdtype(x.dtype, jnp.floating))

    assert jax.eval_shape(jax.grad(total), float(family.values[0])).shape == ()


@pytest.mark.parametrize("name", FAMILIES)
def test_the_gradient_of_an_orbit_agrees_with_differences(name, float64):
    family = FAMILIES[name]
    measure, value = final_size(family), float(family.values[1])
    both = jax.jit(
        jax.value_and_grad(
            lambda x: measure(set_parameters(family.model, {family.path: x}))["last"]
        )
    )
    below, above = (both(value * (1 + shift))[0] for shift in (-1e-6, 1e-6))
    np.testing.assert_allclose(both(value)[1], (above - below) / (2e-6 * value), rtol=1e-5)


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
