"""An index past the end of an array gets a warning, and nothing else does."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import popjax as pj
from popjax.core import overrun

pytestmark = pytest.mark.filterwarnings("error::popjax.PopjaxWarning")

RECORD = np.linspace(0.1, 0.4, 30)


def driven(read):
    class Driven(pj.Map):
        r: float = pj.param(1.0)
        lead: float = pj.param(0.0)
        record: jax.Array = pj.param(RECORD)

        def initial_state(self):
            return {"N": 0.5, "year": 0}

        def step(self, state, t):
            N = state["N"] * jnp.exp(self.r + read(self, state, t) - state["N"])
            return {"N": N, "year": state["year"] + 1}

    return Driven()


def warns(where="Driven.step", element=30):
    return pytest.warns(
        pj.PopjaxWarning, match=f"{where} reads element {element} of an array of length 30.*Shorten"
    )


def in_a_loop(m, s, t):
    return jax.lax.fori_loop(0, 2, lambda i, total: total + m.record[t + i], 0.0)


#: Each way to read, and the longest run that the record serves.
READS = {
    "parameter": (lambda m, s, t: m.record[t], 30),
    "global, ahead": (lambda m, s, t: jnp.asarray(RECORD)[t + 1], 29),
    "in a test": (lambda m, s, t: jnp.where(m.record[t] > 0.2, 0.1, 0), 30),
    "several": (lambda m, s, t: m.record[t + jnp.arange(3)].mean(), 28),
    "counter": (lambda m, s, t: m.record[s["year"]], 30),
    "loop": (in_a_loop, 29),
}


@pytest.mark.parametrize("name", READS)
def test_the_first_step_past_the_record_is_reported(name):
    read, longest = READS[name]
    model = driven(read)
    pj.simulate(model, longest)
    with warns():
        pj.simulate(model, longest + 1)


SAFE = {
    "repeated": lambda m, s, t: m.record[t % 12],
    "clip": lambda m, s, t: m.record.at[t].get(mode="clip") + jnp.take(m.record, t, mode="wrap"),
    "guarded": lambda m, s, t: jnp.where(t < 30, jnp.exp(m.record[t]), 0) + (t < 9) * m.record[t],
    "branch": lambda m, s, t: jax.lax.cond(t < 30, lambda: m.record[t], lambda: m.r),
}


@pytest.mark.parametrize("name", SAFE)
def test_a_read_that_says_what_follows_the_end_passes(name):
    pj.simulate(driven(SAFE[name]), 40)


def test_a_model_that_indexes_nothing_is_not_run_again(monkeypatch):
    def read(m, s, t):
        fixed = m.record[0] + m.record[-1] + m.record[2:5].sum()
        return 0.1 * fixed + jnp.interp(t, jnp.arange(30), m.record)

    monkeypatch.setattr(overrun, "_compiled", None)
    pj.sweep(driven(read), {"r": [1, 2]}, [pj.Orbit(0, 40), lambda model: {"x": model.r}])


def test_a_fixed_index_out_of_range_is_reported():
    with warns(element=31):
        pj.simulate(driven(lambda m, s, t: m.record[31]), 1)


def test_every_sweep_is_told_and_only_of_its_own_window():
    model = driven(lambda m, s, t: m.record[t + m.lead.astype(int)])
    measure = pj.Lyapunov(9, 11)
    pj.sweep(model, {"lead": [0, 10]}, measure)
    for _ in range(2):
        with warns():
            pj.sweep(model, {"lead": [0, 11]}, measure)


def test_direct_calls_wrappers_and_users_measures_are_checked():
    model = driven(READS["parameter"][0])

    def by_hand(model):
        steps = jax.lax.scan(lambda s, t: (model.step(s, t), None), start, jnp.arange(31))
        return steps[0]

    start = {"N": np.float64(0.5), "year": np.int64(0)}
    with warns():
        pj.Orbit(0, 31)(model)
    with warns():
        pj.simulate(pj.Noisy(model, 0.1), 31)
    with warns():
        pj.sweep(model, {}, lambda model: pj.Sensitivity(pj.Orbit(0, 31), "r")(model))
    with warns("by_hand"):
        pj.sweep(model, {}, by_hand)


class Seasons(pj.Flow):
    def initial_state(self):
        return {"N": 1.0}

    def rates(self, state, t):
        return {"N": -jnp.asarray(RECORD)[jnp.floor(t).astype(int)] * state["N"]}


class Ages(pj.AgeStructured):
    def mortality(self, age, t, totals):
        return jnp.asarray(RECORD)[jnp.floor(t).astype(int)]

    def fertility(self, age, t, totals):
        return 0.2


@pytest.mark.slow
@pytest.mark.parametrize(("model", "method"), [(Seasons, "rates"), (Ages, "mortality")])
def test_a_record_of_thirty_years_serves_a_continuous_run_of_thirty(model, method):
    pj.simulate(model(dt=0.5), 30)
    with warns(method):
        pj.simulate(model(dt=0.5), 30.5)


@pytest.mark.slow
def test_a_fit_to_a_census_that_outlasts_the_record_is_reported():
    class Counted(pj.Map):
        r: float = pj.param(1.0)

        def initial_state(self):
            return {"N": 1.0}

        def step(self, state, t):
            return {"N": state["N"] * jnp.exp(self.r + jnp.asarray(RECORD)[t] - state["N"])}

    counts = np.exp(np.random.default_rng(0).normal(0.2, 0.1, 32))
    table = pd.DataFrame({"year": 1990 + np.arange(32), "N": counts})
    fit = pj.fit(Counted(), table[:31])
    with warns("Counted.step"):
        fit.forecast(1)
    with warns("Counted.step"):
        pj.fit(Counted(), table)
