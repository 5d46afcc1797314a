import numpy as np
import pytest

import popjax as pj
from popjax.models import LPA, BatchCulture, Competition, Logistic, LotkaVolterra


def test_competition_has_four_fixed_points_of_the_known_types():
    found = pj.phase_portrait(Competition(c1=0.2, c2=0.1), starts=[])
    np.testing.assert_allclose(found.x_fixed, [0, 0, 7.5, 15], atol=1e-12)
    np.testing.assert_allclose(found.y_fixed, [0, 10, 2.5, 0], atol=1e-12)
    assert list(found.stability) == ["unstable node", "stable node", "saddle", "stable node"]
    np.testing.assert_allclose(found.eigenvalue_real[1], [-1, -1])
    expected = found.x * (1 - found.x / 15 - 0.2 * found.y)
    np.testing.assert_allclose(found.x_rate, expected, atol=1e-12)

    labels = [text.get_text() for text in pj.plot(found).get_legend().get_texts()]
    assert labels == ["dx/dt = 0", "dy/dt = 0", "stable node", "saddle", "unstable node"]


@pytest.mark.slow
def test_the_fixed_points_are_found_in_any_units():
    model = Competition(
        c1=5e-9, c2=1e4, K_x=1.5e-5, K_y=1e8, r_x=1e3, initial={"x": 1e-6, "y": 1e6}
    )
    found = pj.phase_portrait(model, starts=[])
    assert list(found.stability) == ["unstable node", "saddle", "stable node", "saddle"]


@pytest.mark.slow
def test_orbits_round_a_centre():
    model = LotkaVolterra(solver="tsit5")
    found = pj.phase_portrait(model, {"x": (0, 4)}, starts={"x": [1.5, 3]}, duration=10)
    assert list(found.stability) == ["saddle", "centre"]
    np.testing.assert_allclose(found.eigenvalue_imag[1], [1, -1])
    H = np.log(found.x_orbit * found.y_orbit) - found.x_orbit - found.y_orbit
    assert float(H.std("time").max()) < 1e-9
    end = pj.simulate(model, 10, {"x": 3}).x[-1]
    assert found.x_orbit[1, -1] == pytest.approx(float(end), rel=1e-7)


@pytest.mark.slow
def test_a_line_of_fixed_points_is_degenerate():
    found = pj.phase_portrait(BatchCulture(), starts=[])
    assert set(found.stability.values) == {"degenerate"}
    np.testing.assert_allclose(found.N_fixed, 0, atol=1e-9)


class Seasonal(LotkaVolterra):
    def rates(self, state, t):
        return {"x": t * state["x"], "y": -state["y"]}


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (LPA(), {}, "two named numbers"),
        (Logistic(), {}, "two named numbers"),
        (Seasonal(), {}, "change with time"),
        (Competition(), {"ranges": {"z": (0, 1)}}, "no variable 'z'"),
        (Competition(), {"ranges": {"x": (1, 0)}}, "low < high"),
        (Competition(), {"starts": [{"z": 1}]}, "no variable 'z'"),
    ],
)
def test_bad_input(model, options, message):
    with pytest.raises(pj.PopjaxError, match=message):
        pj.phase_portrait(model, **options)
