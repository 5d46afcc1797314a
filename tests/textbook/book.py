"""What is known of each textbook model, and the means to run it in other units."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import popjax as pj
from tests.textbook import models as m


class Entry(NamedTuple):
    """A model, and the bifurcations of its equilibria over a range of one parameter."""

    model: type
    parameter: str
    span: tuple
    bifurcations: list
    conserved: int = 0


_TANNER = (-0.1 + 0.41**0.5) / 2
_TANNER_HOPF = 1 - 2 * _TANNER - 0.1 * _TANNER / (0.1 + _TANNER) ** 2
BOOK = [
    Entry(m.SEIR, "beta", (0.05, 1), [("branch", 0.21 * 0.11 / 0.2)]),
    Entry(m.SIRS, "beta", (0.05, 1), [("branch", 0.2)], conserved=1),
    Entry(m.RossMacdonald, "bites", (0.02, 1), [("branch", 0.012**0.5)]),
    Entry(m.Dengue, "beta", (0.02, 1), [("branch", (0.016 / 1.5) ** 0.5)]),
    Entry(m.Virus, "p", (100, 8000), [("branch", 23 / 0.024)]),
    Entry(m.Macroparasite, "k", (0.2, 3), []),
    Entry(m.Levins, "destroyed", (0, 0.95), [("branch", 0.8)]),
    Entry(m.CompetitionColonisation, "c2", (0.05, 1), [("branch", 0.4)]),
    Entry(m.MayLeonard, "beta", (1.1, 2), [("hopf", 1.6)]),
    Entry(m.Chemostat, "D", (0.05, 1.2), [("branch", 1 / 1.02)]),
    Entry(m.Droop, "D", (0.05, 1.4), [("branch", 1.5 * (1 - 0.5 / (0.5 + 20 / 16.5)))]),
    Entry(m.Quota, "catch", (100, 8000), [("fold", 5000)]),
    Entry(m.OpenAccess, "cost", (1000, 30000), [("branch", 20000)]),
    Entry(m.FoodChain, "K", (0.5, 30), [("branch", K) for K in (1, 4 / 3, 14 / 3)]),
    Entry(m.Intraguild, "K", (0.1, 2.4), [("branch", 0.3), ("branch", 15 / 28)]),
    Entry(m.Plankton, "uptake", (0.01, 1), [("branch", 0.02), ("branch", 0.9 / 35)], conserved=1),
    Entry(m.HollingTanner, "s", (0.05, 1), [("hopf", _TANNER_HOPF)]),
    Entry(m.Hassell, "R", (0.5, 30), [("branch", 1), ("flip", 16)]),
    Entry(m.NicholsonBailey, "R", (1.1, 5), []),
    Entry(m.ClumpedAttacks, "k", (0.2, 3), [("neimark-sacker", 1)]),
    Entry(m.LeslieGower, "c12", (0.1, 2), [("branch", 4 / 3)]),
    Entry(m.FishedStages, "fecundity", (1e3, 4e4), [("branch", -2e4 * np.expm1(-0.4))]),
    Entry(m.SourceSink, "leaving", (0.05, 0.9), [("branch", 2 / 3)]),
    Entry(m.WeeklySIS, "beta", (0.05, 1), [("branch", 0.25)], conserved=1),
    Entry(m.DailySEIR, "beta", (0.02, 0.6), [("branch", 0.201 * 0.101 / 0.2)]),
    Entry(m.StagedPredator, "K", (100, 600), [("branch", -1250 * np.expm1(-0.5))]),
]


UNITS = pj.Points({"unit": [1, 1e-9, 1e8, 1, 1], "skew": [1, 1, 1, 1e-5, 1e4]})


def each(*models, but=()):
    """Runs a test on the entries of `models`, by default all `but` some."""
    entries = [e for e in BOOK if (not models or e.model in models) and e.model not in but]
    return pytest.mark.parametrize("entry", entries, ids=lambda entry: entry.model.__name__)


def units(model, unit, skew):
    """What multiplies each variable: `unit`, and for every second one `skew` too."""
    return {name: unit * skew ** (i % 2) for i, name in enumerate(model().initial_state())}


@functools.cache
def rescaled(model):
    """`model` in other units, from `excess` times its start with variable number `empty` at 0."""

    class Rescaled(model):
        unit: float = 1.0
        skew: float = 1.0
        excess: float = 1.0
        empty: float = -1.0

        def initial_state(self):
            first, factors = model().initial_state(), units(model, self.unit, self.skew)
            return {
                name: jnp.where(self.empty == i, 0, self.excess) * factors[name] * first[name]
                for i, name in enumerate(first)
            }

    def equations(self, state, t):
        factors = units(model, self.unit, self.skew)
        after = own(self, {name: x / factors[name] for name, x in state.items()}, t)
        return {name: x * factors[name] for name, x in after.items()}

    name = "rates" if issubclass(model, pj.Flow) else "step"
    own = getattr(model, name)
    return type(model.__name__, (Rescaled,), {name: equations})


def assert_in_all_units(actual, expected, **tolerances):
    np.testing.assert_allclose(actual, np.broadcast_to(expected, np.shape(actual)), **tolerances)


def exact(entry, value):
    """The positive equilibrium as a vector, at one value of the parameter; NaN if there is none."""
    with np.errstate(invalid="ignore"):
        x = flat(entry.model.exact(entry.model(**{entry.parameter: np.float64(value)})))
    return x if (x > 0).all() else np.nan * x


def flat(state):
    return np.hstack(list(state.values())).astype(float)


def found(entry, result, factors=None, suffix=""):
    """The variables of a result in the model's own units, side by side along a last axis."""
    columns = []
    for name, first in entry.model().initial_state().items():
        values = (result[name + suffix] / (factors[name] if factors else 1)).values
        columns.append(values if np.ndim(first) else values[..., None])
    return np.concatenate(columns, axis=-1)


def function(model):
    """The rates or the step of a model as a function of a vector, for SciPy."""
    first, own = model.initial_state(), model.rates if isinstance(model, pj.Flow) else model.step

    def of_vector(x):
        after = own({"N": x} if len(first) < len(x) else dict(zip(first, x, strict=True)), 0)
        return np.hstack([after[name] for name in first])

    def in_double_precision(x):
        with pj.precision("float64"):
            return of_vector(x)

    return in_double_precision


def jacobian(model, x):
    """Of the rates or the step, by complex steps."""
    change = function(model)
    return np.array([change(x + 1e-40j * e).imag * 1e40 for e in np.eye(len(x))]).T


def mode_rates(model, matrix):
    """The growth rates of the modes of a Jacobian, largest first."""
    values = np.linalg.eigvals(matrix)
    rates = values.real if isinstance(model, pj.Flow) else np.log(np.abs(values) + 1e-300)
    return -np.sort(-rates)


def reference_orbit(model, times, excess=1.0):
    """The states at `times`, by SciPy or a plain loop, from `excess` times the model's start."""
    first, change = excess * flat(model.initial_state()), function(model)
    if isinstance(model, pj.Flow):
        options = {"method": "LSODA", "t_eval": times, "rtol": 1e-11, "atol": 1e-60}
        return solve_ivp(
            lambda t, x: change(x), (0, times[-1]), first, first_step=1e-9, **options
        ).y.T
    states = [first]
    for _ in range(int(times[-1])):
        states.append(change(states[-1]))
    return np.array(states)[times.astype(int)]


def growth_rate(entry, value):
    """Of the leading mode at the exact equilibrium."""
    model = entry.model(**{entry.parameter: value})
    rates = mode_rates(model, jacobian(model, exact(entry, value)))
    # Each conserved total has a neutral mode, which is no perturbation that can occur.
    return rates[np.argsort(np.abs(rates))[entry.conserved :]].max()
