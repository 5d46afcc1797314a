"""Loops and branches, where lanes part ways and large arrays are updated in place."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from popjax.compiler.fused.cpu import Processor, this_processor
from popjax.compiler.fused.llvm_text import Lanes

COUNTS = np.array([0, 5, 1, 9, 2, 2, 14, 0, 3, 7, 1], np.int32)
SIZES = pytest.mark.parametrize("size", [3, 20, 50])


def starts(size):
    return np.random.default_rng(0).uniform(size=(len(COUNTS), size))


@SIZES
def test_lanes_that_finish_early_keep_their_results(size, check):
    def search(x, count):
        def body(now):
            k, ring, other, total = now
            inner = lax.while_loop(
                lambda c: c[0] < k + count % 3,
                lambda c: (c[0] + 1, c[1].at[c[0] % size].add(1)),
                (0, ring),
            )[1]
            return k + 1, inner.at[k % size].set(total), jnp.roll(other, 1), total + inner[count]

        return lax.while_loop(lambda now: now[0] < count, body, (0, x, jnp.arange(size), 0.0)), x

    check(search, starts(size), COUNTS)


@SIZES
def test_an_update_in_place_never_reaches_an_earlier_view(size, check):
    def shuffle(x):
        def body(carry, k):
            a, b = carry
            before, doubled = a[::-1], 2 * a
            a = a.at[k].set(b[k + 1]).at[1:].set(a[:-1])
            return (b + before, a), (doubled, a[k])

        x = jnp.exp(x)
        return lax.scan(body, (x, x), jnp.arange(5), reverse=True), x.at[0].set(7), x

    check(shuffle, starts(size))


@SIZES
@pytest.mark.parametrize("length", [0, 1, 2, 40])
def test_scans_of_any_length(size, length, check):
    def scanned(x):
        rows = jnp.arange(length)[:, None] * x
        return lax.scan(lambda c, row: (0.5 * c[::-1] + row, c.sum()), x, rows)

    check(scanned, starts(size))


@SIZES
def test_branches(size, check):
    def branching(common, x, count):
        def endless_unless_positive(x):
            return lax.while_loop(
                lambda c: c[0] != 0, lambda c: (c[0] - 1, c[1] * 2), (count - 2, x)
            )[1]

        options = [lambda x: x, jnp.exp, lambda x: x.at[count].set(0)]
        return (
            lax.switch(count - 1, options, x),
            lax.switch(common, options, x),
            lax.cond(count > 1, endless_unless_positive, jnp.sqrt, x),
            lax.cond(count > 4, lambda: 1.0, lambda: 2.0),
        )

    check(branching, starts(size), COUNTS, shared=(np.int32(2),))


def test_each_row_of_a_loop_under_vmap_stops_by_its_own_test(check):
    def halve(x):
        return lax.while_loop(lambda now: now[0] > 1, lambda now: (now[0] / 2, now[1] + 1), (x, 0))

    check(jax.vmap(halve), np.array([[3.0, 100, 0.5], [40, 1, 9], [0, 2, 7]]))


def test_gradients_through_checkpoints_and_linear_solves(check):
    def loss(x):
        step = jax.checkpoint(
            lambda c, _: (jnp.linalg.solve(jnp.outer(c, x) + 3 * jnp.eye(4), x), c)
        )
        return jnp.abs(lax.scan(step, x, None, 12)[1]).sum()

    check(jax.value_and_grad(loss), starts(4))


def random_program(seed):
    """A function of an array and a count, built from operations that keep numbers of order 1."""

    def program(x, count):
        pick, size = np.random.default_rng(seed), len(x)

        def place(pool):
            return [count, int(pick.integers(size)), (9 * some(pool)[0]).astype(int)][
                pick.integers(3)
            ]

        def some(pool):
            return pool[pick.integers(len(pool))]

        def block(pool, depth):
            pool = list(pool)
            for _ in range(pick.integers(2, 6)):
                pool.append(statement(pool, depth))
            return pool[-1], some(pool)

        def nested(pool, depth):
            """A body that is the same however often JAX traces it."""
            own = pick.integers(2**31)

            def body(pair, *more):
                nonlocal pick
                outer, pick = pick, np.random.default_rng(own)
                result = block([*pool[-2:], *more, *pair], depth + 1)
                pick = outer
                return result

            return body

        def statement(pool, depth):
            a, b = some(pool), some(pool)
            kind = pick.integers(11 if depth < 2 else 8)
            if kind < 8:
                return [
                    lambda: jnp.sin(a * b + 0.3),
                    lambda: jnp.where(jnp.arange(size) < count, a, -b),
                    lambda: jnp.roll(a, int(pick.integers(size))) - 0.5 * b[::-1],
                    lambda: a.at[place(pool)].set(b[place(pool)]),
                    lambda: lax.dynamic_update_slice(a, b[:2], (place(pool),)),
                    lambda: a / (1 + jnp.abs(b).sum()),
                    lambda: jnp.tanh(jnp.cumsum(a)),
                    lambda: a.at[count % size].add(jnp.max(b) / 4),
                ][kind]()
            body = nested(pool, depth)
            if kind == 8:
                pair, rows = lax.scan(
                    lambda c, k: (body(c, k * a), c[0][1]), (a, b), jnp.arange(3) / 3
                )
                return some(pair) + rows.mean()
            if kind == 9:
                return some(lax.fori_loop(0, count % 4, lambda _, c: body(c), (a, b)))
            return some(lax.cond(count % 3 == pick.integers(3), body, nested(pool, depth), (a, b)))

        return block([x, jnp.cos(x), jnp.linspace(0, 1, size)], 0)

    return program


@pytest.mark.parametrize(
    "seed", [*range(8), *(pytest.param(n, marks=pytest.mark.slow) for n in range(8, 32))]
)
def test_random_programs(seed, check):
    check(random_program(seed), starts([4, 40, 12, 35][seed % 4]), COUNTS, rtol=1e-9, atol=1e-10)


@pytest.mark.parametrize(
    "seed", [*range(2), *(pytest.param(n, marks=pytest.mark.slow) for n in range(2, 14))]
)
def test_random_programs_under_vmap_and_jvp(seed, check):
    def transformed(x, count):
        program = random_program(100 + seed)
        rows = jax.vmap(program)(jnp.stack([x, 1 - x]), jnp.stack([count, count + 2]))
        return rows, jax.jvp(lambda x: program(x, count), (x,), (jnp.cos(x),))[1]

    check(transformed, starts([4, 20, 40][seed % 3]), COUNTS, rtol=1e-8, atol=1e-9)


def test_a_cell_does_not_depend_on_its_neighbours(fused):
    program, x = random_program(3), starts(35)
    wanted = fused(program, x, COUNTS)
    spoilt = np.where(np.arange(len(x))[:, None] == 4, x, np.nan)
    for lanes in Lanes(2), Lanes(16, 2):
        for ours, theirs in zip(fused(program, spoilt, COUNTS, lanes=lanes), wanted, strict=True):
            assert ours[4].tobytes() == theirs[4].tobytes()


@pytest.mark.parametrize("name", ["x86-64", "haswell"])
def test_wide_vectors_run_on_older_processors(name, fused):
    ours = this_processor()
    if ours.architecture != "x86_64" or ours.vector_bytes < 32:
        pytest.skip("this processor cannot stand in for it")

    def program(x, count):
        return random_program(1)(x, count), jnp.floor(9 * x) % 4, jnp.log(x) * x**x, jnp.exp(x)

    older = Processor(ours.triple, name, "")
    found = fused(program, starts(40), COUNTS, lanes=Lanes(8), processor=older)
    for a, b in zip(found, fused(program, starts(40), COUNTS), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-12, atol=1e-13)
