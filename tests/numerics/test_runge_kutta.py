import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from popjax.core.precision import precision
from popjax.numerics import runge_kutta as rk
from popjax.numerics.tableaus import CASH_KARP, DOP853, KVAERNO5, RK4, TSIT5

EXPLICIT = {"rk4": RK4, "cash-karp": CASH_KARP, "tsit5": TSIT5, "dop853": DOP853}


@pytest.fixture(autouse=True)
def double_precision():
    with precision():
        yield


@functools.cache
def trees(order):
    """The rooted trees with `order` nodes, each a sorted tuple of its subtrees."""
    if order == 1:
        return {()}
    return {
        tuple(sorted((*trunk, branch)))
        for size in range(1, order)
        for trunk, branch in itertools.product(trees(order - size), trees(size))
    }


def order_of(tableau, weights, share=1.0):
    """The order up to which `weights` meet Butcher's conditions at `share` of a step."""
    rows = [(0,), *tableau.a, *([] if tableau.diagonal else [tableau.b]), *tableau.dense_a]
    a = np.array([padded(row, len(rows)) for row in rows])
    a[1:, 1:] += tableau.diagonal * np.eye(len(rows) - 1)

    def walk(tree):
        stages, size, density = np.ones(len(a)), 1, 1
        for below, nodes, factor in map(walk, tree):
            stages, size, density = stages * (a @ below), size + nodes, density * factor
        return stages, size, density * size

    for order in itertools.count(1):
        for stages, _, density in map(walk, trees(order)):
            if abs(padded(weights, len(a)) @ stages - share**order / density) > 1e-12:
                return order - 1


def padded(row, size):
    return np.pad(np.array(row, float), (0, size - len(row)))


def test_the_trees_are_all_there():
    assert [len(trees(n)) for n in range(1, 9)] == [1, 1, 2, 4, 9, 20, 48, 115]


@pytest.mark.parametrize(
    ("tableau", "embedded"),
    [(RK4, []), (CASH_KARP, [4]), (TSIT5, [4]), (DOP853, [5, 3]), (KVAERNO5, [4])],
)
def test_order_conditions(tableau, embedded):
    assert order_of(tableau, tableau.b) == tableau.order
    lower = [padded(tableau.b, len(error)) - error for error in tableau.errors]
    assert [order_of(tableau, weights) for weights in lower] == embedded


@pytest.mark.parametrize(("tableau", "order"), [(RK4, 3), (TSIT5, 4), (DOP853, 7)])
def test_order_conditions_of_the_interpolants(tableau, order):
    count = max(map(len, tableau.dense))
    coefficients = rk.interpolant(tableau, jnp.zeros(count), 1.0, list(jnp.eye(count)))
    for share in (0.37, 0.83):
        assert order_of(tableau, rk.interpolate(coefficients, share), share) == order


def forced_logistic(y, t):
    return {"N": jnp.cos(t) * y["N"] * (1 - y["N"]), "pair": y["pair"][::-1] * np.array([1, -1])}


def exact(t):
    return {"N": 1 / (1 + 4 * jnp.exp(-jnp.sin(t))), "pair": jnp.array([jnp.sin(t), jnp.cos(t)])}


@pytest.mark.parametrize("rolled", [False, True])
@pytest.mark.parametrize("name", EXPLICIT)
def test_measured_order(name, rolled):
    tableau = EXPLICIT[name]

    @jax.jit
    def error(count):
        def body(n, y):
            return rk.step(tableau, forced_logistic, y, 4 * n / count, 4 / count, rolled=rolled).end

        end = jax.lax.fori_loop(0, count, body, exact(0.0))
        return sum(jnp.abs(end[key] - x).sum() for key, x in exact(4.0).items())

    count = 8 if tableau.order == 8 else 64
    assert np.log2(error(count) / error(2 * count)) == pytest.approx(tableau.order, abs=0.35)


def test_a_rolled_step_has_the_same_slopes_and_takes_a_length_for_each_element():
    y, h = jnp.array([1.0, 2.0]), jnp.array([0.1, 0.3])
    plain, rolled = (rk.step(RK4, lambda y, t: t - y, y, 0.5, h, rolled=r) for r in (False, True))
    np.testing.assert_allclose(jnp.stack(rolled.slopes), jnp.stack(plain.slopes), rtol=1e-14)
    np.testing.assert_allclose(rolled.end, h - 0.5 + (y + 0.5) * jnp.exp(-h), rtol=1e-4)
