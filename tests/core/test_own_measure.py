import jax
import jax.numpy as jnp
import numpy as np
import pytest

import popjax as pj
from popjax.models import Ricker


class Yield(pj.Measure):
    years: float = 3
    price: float = pj.param(2.0)

    def measure(self, model):
        return {"income": self.price * pj.Orbit(0, self.years)(model)["N"][-1]}


GEOMETRIC = Ricker(r=2, c=0, initial={"N": 1})


def test_a_measure_class_is_swept_called_and_differentiated(float64):
    result = pj.sweep(GEOMETRIC, {"r": [2, 3, 1e200]}, Yield(price=10))
    np.testing.assert_allclose(result.income, [80, 270, np.nan])
    assert list(result.status) == [0, 0, pj.Status.OVERFLOW]
    assert jax.grad(lambda model: Yield(2)(model)["income"])(GEOMETRIC).r == pytest.approx(8)


def test_a_built_in_measure_can_be_built_on():
    class Logs(pj.Orbit):
        def measure(self, model):
            return {"N": jnp.log2(super().measure(model)["N"])}

    np.testing.assert_allclose(pj.sweep(GEOMETRIC, {}, Logs(0, 3)).N, [0, 1, 2, 3], atol=1e-15)


def test_a_class_that_measures_nothing_is_refused():
    class Misspelt(pj.Measure):
        def mesure(self, model): ...

    with pytest.raises(pj.PopjaxError, match=r"define measure\(self, model\)"):
        Misspelt()
