"""Every family against every measure and driver, as the tables in docs/compatibility.md claim.

Results are checked against closed forms, or against a Python loop over the model's own step, which
shares no code with the measures and the engine. Each family's tests check that step.
"""

import functools
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, signal, stats

import popjax as pj
from popjax import models
from popjax.core.fields import as_arrays
from popjax.core.paths import get_parameter, set_parameters
from popjax.engine.job import make_job

# Demography cannot guess the births of every family, and R0 is not what these tests check.
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*Say what the births")]
COMPILE_QUICKLY = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}
STEPS = 32


class Family(NamedTuple):
    model: Any
    path: str
    values: tuple[float, float]
    other: dict  # a second parameter and its range
    observable: str
    declining: dict  # changes that make the population shrink
    threshold: Callable[[], float] | None = None  # where in `values` it can first grow when rare

    @property
    def span(self):
        return STEPS * self.model.dt


def patch_threshold():
    """One over the share that stays in the patch, from the kernel as a dense matrix."""
    x, width = np.linspace(-2, 2, 33)[:-1] + 1 / 16, 1 / 8
    return 1 / np.linalg.eigvalsh(stats.norm.pdf(x[:, None] - x, 0, np.sqrt(0.2)) * width)[-1]


def families():
    ricker, c, low = models.Ricker(), {"c": (0.5, 2)}, {"r": 0.5}
    noisy = pj.Noisy(ricker, environmental=0.1, observation=0.1, common_noise=True)
    pair, crowded = models.PreyPredator(r_y=0.5, solver="tsit5"), {"initial.x": 60.0}
    beetles, fleas = models.ContinuousLPA(dt=1.0), models.Daphnia(dt=0.5, cohorts=64)
    spatial = pj.Dispersal(ricker, pj.kernels.Gaussian(0.1), domain=4, points=32, edges="absorbing")
    pulsed = models.PulsedRicker(b=20)
    return {
        "Map": Family(ricker, "r", (0.5, 5), c, "N", low, lambda: 1),
        "Noisy": Family(noisy, "r", (3, 5), c, "N", low),
        "Flow": Family(pair, "c1", (0.2, 0.05), {"c2": (0.01, 0.02)}, "x", crowded, lambda: 0.1),
        "AgeStructured": Family(
            beetles, "v_a", (0.02, 0.06), {"beta": (8, 10)}, "A", {"beta": 0.01}
        ),
        "Pulsed": Family(pulsed, "b", (2, 20), c, "N", {"b": 2}, lambda: np.expm1(pulsed.mu)),
        "Dispersal": Family(spatial, "r", (0.5, 5), c, "N", low, patch_threshold),
        "Physiological": Family(fleas, "K", (0.1, 0.3), {"mu": (0.09, 0.1)}, "R", {"mu": 0.3}),
    }


FAMILIES = families()


@eqx.filter_jit
def one_step(model, state, t):
    return model.step(state, t), model.observe(state) | {"abundance": model.abundance(state)}


def stepped(family, changes=None, name=None, steps=STEPS):
    """An observable at each step, by a plain loop."""
    with pj.precision():
        model = as_arrays(family.model.replace(changes))
        state, seen = jax.tree.map(np.asarray, model.initial_state()), []
        for n in range(steps + 1):
            state, values = one_step(model, state, np.asarray(n * model.dt))
            seen.append(float(values[name or family.observable]))
    return np.array(seen)


def close(found, expected, rtol=1e-6, atol=1e-9):
    np.testing.assert_allclose(found, expected, rtol, atol, equal_nan=False)


def census_of(family):
    every = 1 if isinstance(family.model, pj.Noisy) else STEPS // 8
    counts = stepped(family)[::every]
    counts = counts * np.random.default_rng(0).lognormal(0, 0.02, len(counts))
    times = np.arange(len(counts)) * every * family.model.dt
    return pd.DataFrame({"time": times, family.observable: counts})


def check_bifurcation(family, changes):
    """Refuse parameter values at which no equilibrium is on the edge of stability."""
    if family.threshold:
        return close(changes[family.path], family.threshold(), 1e-4)
    over = {path: [float(value)] for path, value in changes.items()}
    rare = pj.sweep(family.model, over, pj.Demography())["growth_rate"].item()
    if abs(rare) > 1e-6:
        close(pj.sweep(family.model, over, pj.Equilibrium())["growth_rate"], 0, atol=1e-6)


def check_extrema(f, found):
    orbit = stepped(f)
    peaks = orbit[signal.argrelmax(orbit)]
    # A continuous model's peak lies between two steps.
    close(found[f"{f.observable}_maxima"][0], peaks[-1] if len(peaks) else orbit[-1], 0.05)


def check_lyapunov(f, found):
    if isinstance(f.model, pj.Noisy | models.Ricker):
        n = stepped(f)
        close(found["lyapunov"], np.log(np.abs((1 - n[:-1]) * n[1:] / n[:-1])).mean())


def check_attractor(f, found):
    orbit, mean = stepped(f), found[f"{f.observable}_mean"]
    low, high = found[f"{f.observable}_min"], found[f"{f.observable}_max"]
    assert 0.95 * orbit.min() <= low <= mean <= high <= 1.05 * orbit.max()
    assert 0.999 * low <= orbit[-1] <= 1.001 * high


def check_equilibrium(f, found):
    assert (found["growth_rate"] < 0) == found["stable"]
    settled = np.isclose(stepped(f, steps=20 * STEPS)[-2:], found[f.observable].item(), 1e-5).all()
    assert settled == found["stable"]


def check_demography(f, found):
    if f.path in ("r", "b"):
        near = pj.sweep(f.model, {f.path: [f.threshold()]}, pj.Demography())
        close(near["growth_rate"], 0, atol=1e-4)
    assert found["growth_rate"] > 0


def check_sensitivity(f, found):
    middle = float(get_parameter(f.model, f.path))
    below, above = (stepped(f, {f.path: middle * (1 + side * 1e-5)}) for side in (-1, 1))
    slopes = (above - below) / (2e-5 * middle)
    close(found[f"{f.observable}_sensitivity"].squeeze(), slopes, 1e-4, 1e-5 * abs(slopes).max())


def check_critical_patch(f, found):
    x = (np.arange(200) + 0.5) / 200

    def growth(length):
        moves = stats.norm.pdf(length * (x[:, None] - x), 0, np.sqrt(0.2)) * length / 200
        return 5 * np.linalg.eigvalsh(moves)[-1] - 1

    close(found["critical_length"], optimize.brentq(growth, 0.1, 1), 1e-3)


def check_spread(f, found):
    close(found["linear_speed"], 2 * np.sqrt(0.1 * np.log(5)))
    close(found["speed"], found["linear_speed"], 0.05)


def check_particle_filter(f, found):
    """Against the same filter as a sum over a grid of log N."""
    counts, grid = np.log(census_of(f)["N"].values), np.linspace(-1.5, 1.5, 601)
    moves = stats.norm.pdf(grid, (np.log(5) + grid - np.exp(grid))[:, None], 0.1) / 200
    chances = stats.norm.pdf(grid, counts[0], 0.1) / 200
    for count in counts[1:]:
        chances = chances @ moves * stats.norm.pdf(count, grid, 0.1)
    close(found["log_likelihood"], np.log(chances.sum()) - counts[1:].sum(), atol=0.5)


class Case(NamedTuple):
    make: Callable
    #: The results that must be finite and are differentiated; {} stands for the observable.
    results: str
    check: Callable


MEASURES = {
    "Orbit": Case(
        lambda f: pj.Orbit(0, f.span), "{}", lambda f, found: close(found[f.observable], stepped(f))
    ),
    "Extrema": Case(lambda f: pj.Extrema(0, f.span, num=1), "{0}_minima {0}_maxima", check_extrema),
    "Lyapunov": Case(lambda f: pj.Lyapunov(0, f.span), "lyapunov", check_lyapunov),
    "Attractor": Case(
        lambda f: pj.Attractor(0, f.span), "{0}_min {0}_max {0}_mean", check_attractor
    ),
    "Equilibrium": Case(lambda f: pj.Equilibrium(), "{} growth_rate frequency", check_equilibrium),
    "Cycle": Case(lambda f: pj.Cycle(1), "{} growth_rate", check_equilibrium),
    "Demography": Case(lambda f: pj.Demography(), "growth_rate stable_structure", check_demography),
    "Extinction": Case(
        lambda f: pj.Extinction(f.span, threshold=0.7 * stepped(f, name="abundance")[0].item()),
        "extinct extinction_time",
        lambda f, found: close(found["extinction_time"], time_of_decline(f)),
    ),
    "Spread": Case(lambda f: pj.Spread(10, 20), "speed linear_speed front_position", check_spread),
    "CriticalPatch": Case(lambda f: pj.CriticalPatch(), "critical_length", check_critical_patch),
    "Sensitivity": Case(
        lambda f: pj.Sensitivity(pj.Orbit(0, f.span), wrt=f.path),
        "{}_sensitivity",
        check_sensitivity,
    ),
    "Bifurcation": Case(
        lambda f: pj.Bifurcation(f.model, f.path, f.values, num=10),
        "bifurcation_value bifurcation_frequency bifurcation_{}",
        lambda f, found: check_bifurcation(f, {f.path: found["bifurcation_value"].item()}),
    ),
    "ParticleFilter": Case(
        lambda f: pj.ParticleFilter(census_of(f), particles=2000),
        "log_likelihood",
        check_particle_filter,
    ),
}


def time_of_decline(f):
    total = stepped(f, name="abundance")
    return np.flatnonzero(total <= 0.7 * total[0])[0] * f.model.dt


def suited(family, name):
    """The family with a model on which the measure has something to find."""
    if name == "Extinction":
        return family._replace(model=family.model.replace(family.declining))
    if name == "Spread" and isinstance(family.model, pj.Dispersal):
        return family._replace(model=pj.Dispersal(family.model.local, family.model.kernel))
    return family


def final_size(family):
    orbit = pj.Orbit(0, family.span)
    return lambda model: {"last": orbit(model)[family.observable][-1], "status": 0}


def succeeded(result):
    assert result.attrs["kind"] and not np.any(result.get("status", 0))
    return result


def simulate(f):
    close(succeeded(pj.simulate(f.model, f.span))[f.observable], stepped(f))


def continuation(f):
    found = succeeded(pj.continuation(f.model, f.path, f.values, num=10))["bifurcation_value"]
    assert found.size
    for value in found.values:
        check_bifurcation(f, {f.path: value})


def boundary(f):
    over = {f.path: f.values} | f.other
    found = succeeded(pj.boundary(f.model, over, lines=2, num=10))
    for point in (0, found.sizes["point"] // 2, -1):
        check_bifurcation(f, {path: found[path].values[point] for path in over})


def convergence(f):
    if space := f.model.capabilities().space:
        values = np.array([1, 0.5]) * space.spacing()
        found = succeeded(pj.convergence(f.model, values=values, duration=4))
        assert 0 < found["error"][1] < found["error"][0] / 3 < 0.05
        return
    values = np.array([1, 0.5]) * min(f.model.dt, 0.1)
    found = succeeded(pj.convergence(f.model, values=values, duration=4))
    if isinstance(f.model, pj.Flow):  # its error is set by its tolerance
        assert (found["error"] < 1e-7).all()
    else:
        close(found["order"], 1 if isinstance(f.model, pj.Pulsed) else 2, 0.1)


def fit(f):
    census, noisy = census_of(f), isinstance(f.model, pj.Noisy)
    options = {"free": f.path, "initial": "model", "time_unit": 1, "starts": 1}
    found = pj.fit(f.model, census, "particle" if noisy else "trajectory", **options)
    value, error = found.estimates[f.path], found.standard_errors[f.path]
    assert found.converged and error < 0.05 * value
    assert abs(value - get_parameter(f.model, f.path)) < 4 * error
    if not noisy:
        logs = np.log(census[f.observable].values)

        def log_likelihood(value):
            errors = logs - np.log(stepped(f, {f.path: value})[:: STEPS // 8])
            return stats.norm.logpdf(errors, 0, np.sqrt(np.mean(errors**2))).sum() - logs.sum()

        below, peak, above = (log_likelihood(value + side * error / 10) for side in (-1, 0, 1))
        assert below < peak > above
        close(found.log_likelihood, peak, atol=1e-4)


def refine(f):
    values = np.linspace(*f.values, 9)
    sizes = np.array([stepped(f, {f.path: value})[-1] for value in values])
    middle = np.sort(sizes)[4:6].mean()
    found = pj.refine(
        f.model, {f.path: values}, lambda m: {"large": final_size(f)(m)["last"] > middle}
    )
    np.testing.assert_array_equal(succeeded(found)["large"], sizes > middle)


def sobol_indices(f):
    found = succeeded(pj.sobol_indices(f.model, f.other, final_size(f), num=256))
    ((path, (low, high)),) = f.other.items()
    sizes = [stepped(f, {path: low + (high - low) * (n + 0.5) / 16})[-1] for n in range(16)]
    close(found["last_variance"], np.var(sizes), 0.05, 0)
    close([found["last_first_order"], found["last_total"]], 1, 0.1)


def migration_balance(f):
    run = pj.simulate(f.model, 4, every=1).drop_vars(["status", "density"], errors="ignore")
    census = pd.DataFrame({"time": run.time} | {name: run[name] for name in run})
    left = 0.1 * census.loc[4, f.observable]
    census.loc[4, f.observable] -= left
    close(
        succeeded(pj.migration_balance(f.model, census))["emigration"], [0, 0, 0, left], atol=1e-6
    )


def phase_portrait(f):
    found, m = succeeded(pj.phase_portrait(f.model)), f.model
    both = np.linalg.solve([[1 / m.K_x, m.c1], [-m.c2, 1 / m.K_y]], [1, 1])
    points = np.column_stack([found["x_fixed"], found["y_fixed"]])
    close(points[np.argsort(points @ [10, 1])], [[0, 0], [0, m.K_y], both, [m.K_x, 0]])


def between_censuses(f):
    found = succeeded(pj.between_censuses(f.model, 2))[f.observable]
    close(found.sel(time=[0, 1, 2], method="nearest"), stepped(f, steps=2))


def generations(f):
    first = succeeded(pj.generations(f.model, 2))["N"].sel(generation=0)
    close(first, first[0] * np.exp(-f.model.mu * first["time"]))


def to_leslie(f):
    leslie, m = pj.to_leslie(f.model), f.model

    def euler_lotka(r):
        return m.beta * np.exp(-m.v_l * m.a_P - r * m.a_A) / (r + m.v_a) - 1

    found = pj.sweep(leslie, {}, pj.Demography())["growth_rate"]
    close(found, optimize.brentq(euler_lotka, 0, 1), 0.01)


DRIVERS = {
    check.__name__: check
    for check in (
        *(simulate, continuation, boundary, convergence, fit, refine, sobol_indices),
        *(migration_balance, phase_portrait, between_censuses, generations, to_leslie),
    )
}

#: For the opening words of each of the page's notes, what a refusal for that reason says.
REASONS = {
    "A random population": r"is random, so .*model\.skeleton",
    "A cycle in continuous time": r"found for maps.*pj\.Attractor",
    "The model has no space": r"needs a model in space.*pj\.Dispersal",
    "The model has no process noise": r"no process noise to filter.*pj\.Noisy",
    "The step is the model itself": "nothing to converge",
    "Counts do not fix": "Counts cannot fix a distribution",
    "The driver shows something": r"pj\.Flow|pulsed model|pj\.Physiological|pj\.AgeStructured",
}
PAGE = (Path(__file__).parents[1] / "docs/compatibility.md").read_text("utf-8")
ROWS = {name: row.split(" | ") for name, row in re.findall(r"^\| `(\w+)` \| (.*) \|$", PAGE, re.M)}
NOTES = dict(re.findall(r"^(\d+)\. (.*)$", PAGE, re.M))


def cells(names, verdict):
    """The cells of the page's tables that are in a row of `names` and begin with `verdict`."""
    return [
        pytest.param(FAMILIES[family], name, cell, id=f"{family}-{name}")
        for name in names
        for family, cell in zip(FAMILIES, ROWS[name], strict=True)
        if cell.startswith(verdict)
    ]


for_cells = functools.partial(pytest.mark.parametrize, ("family", "name", "cell"))


def test_every_row_of_the_page_is_tested():
    assert ROWS.keys() == MEASURES.keys() | DRIVERS.keys()


@for_cells(cells(ROWS, "no"))
def test_refusal(family, name, cell):
    note = NOTES[cell.removeprefix("no (").removesuffix(")")]
    (reason,) = (words for opening, words in REASONS.items() if note.startswith(opening))
    with pytest.raises(pj.PopjaxError, match=reason):
        if name in DRIVERS:
            DRIVERS[name](family)
        else:
            pj.sweep(family.model, {}, MEASURES[name].make(family))


@for_cells(cells(MEASURES, "yes"))
def test_value(family, name, cell):
    family, case = suited(family, name), MEASURES[name]
    found = succeeded(pj.sweep(family.model, {}, case.make(family)))
    for result in case.results.format(family.observable).split():
        assert np.isfinite(found[result]).all()
    case.check(family, found)


@for_cells(cells(MEASURES, "yes"))
def test_gradient(family, name, cell, float64):
    family, case = suited(family, name), MEASURES[name]
    measure, wanted = case.make(family), case.results.format(family.observable).split()
    path = next(iter(family.other)) if name == "Bifurcation" else family.path
    middle = float(get_parameter(family.model, path))
    job = make_job(family.model, {path: [middle]}, measure, None, None)

    def total(value):
        results = measure(set_parameters(job.model, {path: value}))
        return sum(jnp.sum(results[key]) for key in wanted), results["status"]

    step = 1e-5 * middle
    everything = jax.jit(
        jax.vmap(jax.value_and_grad(total, has_aux=True)), compiler_options=COMPILE_QUICKLY
    )
    (values, status), slopes = everything(middle + step * np.arange(-1.0, 2))
    assert not status.any() and np.isfinite(values).all() and np.isfinite(slopes).all()
    if name == "ParticleFilter":
        # Resampling makes the estimate jump; test_particle_filter.py checks its gradient's mean.
        assert slopes.all()
    elif name == "Extinction":  # a whole number of steps, which has no slope
        close(values, 1 + time_of_decline(family))
        assert not slopes.any()
    else:
        close(slopes[1], (values[2] - values[0]) / (2 * step), 1e-4, 1e-8 * abs(values[1]) / middle)


@pytest.mark.filterwarnings("ignore::popjax.core.errors.PopjaxWarning")
@for_cells(cells(DRIVERS, "yes"))
def test_driver(family, name, cell):
    DRIVERS[name](family)
