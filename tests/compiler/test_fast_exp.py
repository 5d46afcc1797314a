import jax
import jax.numpy as jnp
import numpy as np

from popjax.compiler.xla.fast_exp import fast_exp, with_fast_exp
from popjax.compiler.xla.rewriting import rewritten


def test_it_is_within_three_roundings_everywhere(float64):
    generator = np.random.default_rng(0)
    x = np.concatenate([generator.uniform(-707, 709.78, 10**6), generator.normal(size=10**6)])
    exact = np.exp(x.astype(np.longdouble))
    error = np.abs(np.asarray(jax.jit(fast_exp)(x)) - exact) / np.spacing(exact.astype(float))
    assert error.max() <= 3


def test_special_values(float64):
    x = np.array([0, -0.0, np.inf, -np.inf, np.nan, 709.79, 1e300, -750, -1e300])
    expected = [1, 1, np.inf, 0, np.nan, np.inf, np.inf, 0, 0]
    np.testing.assert_array_equal(jax.jit(fast_exp)(x), expected)


def test_it_is_put_inside_loops_and_branches(float64):
    def nested(x):
        def body(_, x):
            return jax.lax.cond(x > 0, jnp.exp, jnp.sin, x)

        return jax.lax.fori_loop(0, 3, body, x)

    text = str(rewritten(jax.make_jaxpr(nested)(1.0), with_fast_exp))
    assert "popjax_exp" in text and " exp " not in text
