import jax.numpy as jnp
import numpy as np
import pytest

import popjax as pj


class Inputs(pj.Map):
    a: float = 0.0
    b: float = 0.0
    c: float = 0.0

    def initial_state(self):
        return {"N": 1.0}

    def step(self, state, t):
        return state


def ishigami(m):
    y = jnp.sin(m.a) * (1 + 0.1 * m.c**4) + 7 * jnp.sin(m.b) ** 2
    return {"y": y, "shifted": y + 1e6, "pair": jnp.stack([m.a, m.b * m.c]), "one": 0 * y + 0.1}


RANGES = dict.fromkeys("abc", (-np.pi, np.pi))


def test_the_ishigami_function():
    first, second, joint = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.08 * np.pi**8 / 225
    variance = first + second + joint
    exact = {"first_order": [first, second, 0], "total": [first + joint, second, joint]}

    found = pj.sobol_indices(Inputs(), RANGES, ishigami)
    assert found.y_variance == pytest.approx(variance, rel=0.01)
    for key, parts in exact.items():
        indices, low, high = (found[f"y_{key}{end}"] for end in ("", "_lower", "_upper"))
        np.testing.assert_allclose(indices, np.divide(parts, variance), atol=0.01)
        assert ((low < np.divide(parts, variance)) & (np.divide(parts, variance) < high)).all()
        assert (high - low < 0.12).all()
        np.testing.assert_allclose(found[f"shifted_{key}"], indices, atol=1e-8)
    np.testing.assert_allclose(found.pair_total, [[1, 0, 0], [0, 1, 1]], atol=0.01)
    assert found.one_total.isnull().all()

    axis = pj.plot(found, variable="y")
    widths = [bar.get_width() for bar in axis.patches]
    np.testing.assert_allclose(widths, np.concatenate([found.y_first_order, found.y_total]))


def test_failed_cells_are_not_dropped():
    with pytest.warns(pj.PopjaxWarning, match="cells failed"):
        found = pj.sobol_indices(Inputs(), RANGES, lambda m: {"y": jnp.log(m.a + 3)}, num=64)
    assert found.y_total.isnull().all()


@pytest.mark.parametrize(
    ("ranges", "options", "message"),
    [
        ({"d": (0, 1)}, {}, "no parameter 'd'"),
        ({"a": (1, 0)}, {}, "range of 'a'"),
        (RANGES, {"num": 2}, "at least 16"),
        (RANGES, {"level": 95}, "between 0 and 1"),
    ],
)
def test_bad_input(ranges, options, message):
    with pytest.raises(pj.PopjaxError, match=message):
        pj.sobol_indices(Inputs(), ranges, ishigami, **options)
