import jax
import numpy as np
import pytest

import popjax as pj
from popjax.compiler.fused.cpu import Executable
from popjax.compiler.fused.llvm_text import Lanes
from popjax.compiler.fused.program import Program


def _fused(function, *columns, shared=(), lanes=Lanes(4, 2), processor=None):  # noqa: B008
    """`function(*shared, *row)` for each row of `columns`, as a flat list of arrays."""
    with pj.precision("float64"):
        jaxpr = jax.make_jaxpr(function)(*shared, *(column[0] for column in columns))
        executable = Executable(Program(jaxpr, len(shared)).source(lanes), processor)
    return executable.bound(shared)(columns, len(columns[0]))


def _by_xla(function, *columns, shared=()):
    quickly = {"xla_backend_optimization_level": 0}
    with pj.precision("float64"):
        each = jax.jit(
            lambda shared, columns: jax.lax.map(lambda row: function(*shared, *row), columns),
            compiler_options=quickly,
        )
        return [np.asarray(x) for x in jax.tree.leaves(each(shared, columns))]


@pytest.fixture
def fused():
    return _fused


@pytest.fixture
def by_xla():
    return _by_xla


@pytest.fixture
def check():
    """Asserts that XLA agrees, and that one lane gives the same bits as eight."""

    def check(function, *columns, shared=(), rtol=1e-13, atol=1e-13):
        wanted = _by_xla(function, *columns, shared=shared)
        found = _fused(function, *columns, shared=shared)
        alone = _fused(function, *columns, shared=shared, lanes=Lanes())
        for place, (ours, single, theirs) in enumerate(zip(found, alone, wanted, strict=True)):
            assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype), place
            np.testing.assert_array_equal(ours, single, err_msg=f"output {place}")
            if ours.dtype.kind in "fc":
                np.testing.assert_allclose(ours, theirs, rtol, atol, err_msg=f"output {place}")
            else:
                np.testing.assert_array_equal(ours, theirs, err_msg=f"output {place}")

    return check
