import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from scipy.special import expi

import popjax as pj
from popjax.models import NonlinearLeslie, PulsedLeslie, PulsedLPA, PulsedRicker

SMALL = NonlinearLeslie(
    b=[0, 3, 5], mu=[0.3, 0.1, 0.5, 0.9], c=[0.4, 0.2, 0], crowding=0.2, pressure=[0, 0, 1]
)


def test_staggered_ricker_matches_the_reference():
    result = pj.sweep(PulsedRicker(), {"eps": [0.1, 0.001]}, pj.Orbit(0, 4))
    expected = [[3.224590, 2.019789, 3.203785, 2.036413], [2.711581, 1.992588, 2.719606, 1.985467]]
    np.testing.assert_allclose(result.N[:, 1:], expected, atol=2e-6)


def test_naive_ricker_matches_the_reference_and_its_limit():
    model = PulsedRicker(staggered=False)
    result = pj.sweep(model, {"eps": [0.1, 1e-9]}, pj.Orbit(0, 4))
    expected = [[0.874830, 0.868462, 0.868428, 0.868428], [0.779766, 0.770525, 0.770457, 0.770457]]
    np.testing.assert_allclose(result.N[:, 1:], expected, atol=1e-5)
    limit = brentq(lambda y: expi(y) - expi(2.0) - model.b, 2, 20) * np.exp(-2)
    assert result.N[1, 1] == pytest.approx(limit, abs=1e-5)
    assert not result.status.any()


def test_a_pulse_too_sharp_for_its_bins_gets_a_status():
    result = pj.sweep(PulsedRicker(staggered=False), {"b": [60, 5000]}, pj.Orbit(0, 4))
    assert list(result.status) == [0, pj.Status.STEP_TOO_COARSE]


def test_lpa_matches_the_reference():
    last = pj.sweep(PulsedLPA(), {"eps": [0.1, 0.025]}, pj.Orbit(0, 5)).sel(time=5)
    expected = [[23.94000, 23.72523], [14.28648, 14.09965], [303.11040, 303.90822]]
    np.testing.assert_allclose([last.L, last.P, last.A], expected, atol=1e-4)


@pytest.mark.parametrize(
    "model",
    [
        PulsedRicker(),
        PulsedLPA(),
        pytest.param(PulsedLeslie(pj.models.LPA()), marks=pytest.mark.slow),
        pytest.param(PulsedLeslie(SMALL, births="age"), marks=pytest.mark.slow),
        pytest.param(PulsedLeslie(SMALL, census="after"), marks=pytest.mark.slow),
    ],
)
def test_the_error_against_the_map_is_of_first_order(model):
    result = pj.convergence(model)
    np.testing.assert_allclose(result.eps, [1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6])
    np.testing.assert_allclose(result.local_order[2:], 1, atol=0.02)
    assert result.error[-1] < 1e-5


def on_a_fine_age_grid(model, years, per_year):
    """Eq. 10 for SMALL's rates by plain first-order characteristics."""
    leslie, eps, h = model.leslie, model.eps, 1 / per_year
    age = (np.arange((4 + years) * per_year) + 0.5) * h
    mass = np.where((age % 1 > 1 - eps) & (age < 3), h / eps, 0.0)
    rank = np.minimum(np.floor(age - 3 * eps * model.staggered), 2)
    for n in range(years * per_year):
        y = np.array([mass[rank == i].sum() for i in range(3)])
        a = age + h / 4
        year = np.minimum(a.astype(int), 3)
        start = eps * model.staggered
        pulse = (
            1 if model.deaths == "continuous" else ((a % 1 > start) & (a % 1 < start + eps)) / eps
        )
        hazard = leslie.mu[year] + np.r_[0, leslie.c][year] * pulse * (leslie.pressure * y).sum()
        born = (
            (leslie.b * y).sum() * np.exp(-0.2 * y.sum()) * h / eps * (n % per_year < eps / h - 0.5)
        )
        mass = np.r_[born, (mass * np.exp(-h * hazard))[:-1]]
    return np.array([mass[rank == i].sum() for i in range(3)])


@pytest.mark.filterwarnings("ignore:This model breaks")
@pytest.mark.parametrize(
    "model",
    [
        PulsedLeslie(SMALL, deaths="continuous"),
        PulsedLeslie(SMALL, staggered=False),
        PulsedLeslie(SMALL.replace(pressure=[1, 0.5, 1])),
    ],
)
@pytest.mark.slow
def test_variants_agree_with_a_fine_age_grid(model):
    coarse, fine = (on_a_fine_age_grid(model, 2, per_year) for per_year in (1000, 2000))
    last = pj.simulate(model, 2).isel(time=-1)
    np.testing.assert_allclose([last.N1, last.N2, last.N3], 2 * fine - coarse, rtol=5e-4)


def test_between_censuses_follows_the_ode_and_ends_on_each_census():
    model = PulsedRicker(staggered=False)
    result = pj.between_censuses(model, 2)
    pulse = result.N.sel(time=slice(0, 0.1 - 1e-9))
    exact = solve_ivp(
        lambda t, y: model.b / 0.1 * y * np.exp(-y) - 2 * y,
        (0, 0.1),
        [2],
        t_eval=pulse.time,
        rtol=1e-10,
    )
    np.testing.assert_allclose(pulse, exact.y[0], rtol=2e-5)
    np.testing.assert_allclose(result.N.sel(time=[1, 2]), [0.874830, 0.868462], atol=1e-5)
    first = result.density.sel(census=0)
    assert first.sel(age=0.95, method="nearest") == pytest.approx(20)
    assert first.where(first.age > 1).max() == 0
    oldest = result.density.sel(census=2).sel(age=2.95, method="nearest")
    assert oldest == pytest.approx(20 * np.exp(-4))
    assert len(pj.plot(result, "cohort-spikes")) == 3


@pytest.mark.slow
def test_gradient_with_respect_to_the_pulse_width(float64):
    value = jax.jit(lambda eps: pj.Orbit(0, 2)(PulsedRicker(eps=eps))["N"][-1])
    difference = (value(0.05 + 1e-6) - value(0.05 - 1e-6)) / 2e-6
    np.testing.assert_allclose(jax.grad(value)(0.05), difference, rtol=1e-6)


class Deer(pj.Pulsed):
    b: float = 1.2
    c: float = 0.002

    def initial_classes(self):
        return {"yearlings": 20.0, "adults": 50.0}

    def fertility(self, x):
        return [0, self.b * jnp.exp(-self.c * x[1])]

    def mortality(self):
        return [0.5, 0.2, 0.1]

    def death_pulse(self, x):
        return [self.c * x[1], 0]


def test_a_users_own_model_tends_to_its_leslie_map():
    young, old = 20, 50
    for _ in range(3):
        crowding = np.exp(-0.002 * old)
        young, old = (
            1.2 * old * crowding * np.exp(-0.5),
            young * crowding * np.exp(-0.2) + old * np.exp(-0.1),
        )
    model = Deer(eps=1e-8)
    year_round = pj.between_censuses(model, 3)
    assert list(year_round)[:2] == ["yearlings", "adults"]
    for run in (year_round, pj.simulate(model.capabilities().discretisation.limit(), 3)):
        np.testing.assert_allclose([run.yearlings[-1], run.adults[-1]], [young, old], rtol=1e-6)


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"mortality": lambda _: [0.2, 0.1]}, "list of 3: for newborns, yearlings, adults"),
        ({"fertility": lambda _, x: {"adults": 1.0}}, "fertility must return one number, or a"),
        ({"fertility": lambda _, x: 1 if x[1] > 3 else 0}, "jnp.where"),
        ({"mortality": pj.Pulsed.mortality}, r"must define mortality\(self\)"),
        ({"initial_classes": lambda _: [20, 50]}, "must return a dict"),
        ({"mortality": 0.1, "__annotations__": {"mortality": float}}, "Rename your parameter"),
    ],
)
def test_slips_in_a_users_model_are_explained(members, message):
    with pytest.raises(pj.PopjaxError, match=message):
        pj.simulate(type("Slip", (Deer,), members)(), 1)


class Harvested(pj.models.LPA):
    def step(self, state, t):
        return super().step(state | {"A": state["A"] / 2}, t)


def test_breaking_h1_is_reported():
    with pytest.raises(pj.PopjaxWarning, match="H1: the deaths of N1 depend on N2"):
        pj.simulate(PulsedLeslie(SMALL.replace(pressure=[0, 1, 0])), 1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: PulsedRicker(eps=0.2), r"eps = 0.2 is out of bounds.*\(0, 0.125\)"),
        (lambda: pj.sweep(PulsedLPA(), {"eps": [0, 0.1]}, pj.Orbit()), "out of bounds"),
        (lambda: PulsedLPA(deaths="continous"), "Did you mean 'continuous'"),
        (lambda: PulsedLeslie(pj.models.Ricker()), "NonlinearLeslie"),
        (lambda: PulsedLeslie(Harvested()), "not a Leslie model"),
        (lambda: PulsedLeslie(pj.Noisy(pj.models.LPA(), environmental=0.1)), "account of noise"),
        (lambda: pj.between_censuses(pj.Noisy(PulsedLPA(), environmental=0.1), 3), "of noise"),
        (lambda: pj.between_censuses(pj.models.LPA(), 3), "not a pulsed model"),
        (lambda: pj.convergence(pj.models.LPA()), "nothing to converge"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(pj.PopjaxError, match=message):
        call()
