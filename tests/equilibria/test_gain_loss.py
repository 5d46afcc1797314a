import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

import popjax as pj
from popjax.equilibria.gain_loss import log_gain_over_loss

MIXING = np.array([[-1.0, 2.0], [0.5, -3.0]])


def rates(x):
    a, b = x
    mixed = (MIXING @ x)[::-1]
    return jnp.stack(
        [a * (1 - a / 4) - a * b, (2 - a) * (3 - b) / -b, mixed[0], -a, jnp.where(a > 0, a - b, 1)]
    )


@given(st.floats(-30, 30), st.floats(-30, 30))
def test_gains_and_losses_are_those_of_the_expanded_sum(log_a, log_b):
    a, b = np.exp([log_a, log_b])
    with pj.precision("float64"):
        found = log_gain_over_loss(rates, jnp.array([a, b]), jnp.ones(5, bool), jnp.full(5, a))
    ratios = [1 / (a / 4 + b), (2 * b + 3 * a) / (6 + a * b), a / (6 * b), 1 / np.e, a / b]
    np.testing.assert_allclose(found, np.log(ratios), atol=1e-12)
