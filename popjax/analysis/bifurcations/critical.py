"""The equations that single out a bifurcation: an equilibrium with a mode on the axis.

Each has one more equation than unknowns, so it fixes one parameter. The unknowns are those of the
equilibrium followed by some extras.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from popjax.analysis.bifurcations.arclength import row_sizes
from popjax.analysis.bifurcations.branch import Branch, BranchPoint
from popjax.core.steady import Steady
from popjax.equilibria.fixed_point import FixedPoint
from popjax.numerics.newton import value_and_jacobian

ProblemAt = Callable[[Array], Steady]


class Frame(NamedTuple):
    """Numbers that scale the equations of one bifurcation, fixed where it was first found."""

    floors: np.ndarray | Array  # of the equilibrium's unknowns
    held: np.ndarray | Array  # 1 for each of them that stays at zero
    rows: np.ndarray | Array  # the size of each entry of the residual
    across: np.ndarray | Array  # a change of the parameters that passes through the bifurcation


def singular(at: ProblemAt, x: Array, extras: Array, values: Array, frame: Frame) -> Array:
    """A fold, or an invasion: the Jacobian has the null vector `extras`."""
    direction = extras * jnp.sqrt(x**2 + frame.floors**2)
    residual, slope = jax.jvp(at(values).residual, (x,), (direction,))
    return jnp.hstack([jnp.where(frame.held, x, residual), slope, (extras**2).sum() - 1])


def crossing(at: ProblemAt, x: Array, extras: Array, values: Array, frame: Frame) -> Array:
    """Any other branch point: a left null vector, and a slack that stays zero."""
    left, slack = extras[:-1], extras[-1]
    residual, jacobian = value_and_jacobian(
        lambda y: at(values + y[-1] * frame.across).residual(y[:-1]) / frame.rows,
        jnp.append(x, 0),
    )
    return jnp.hstack([residual + slack * left, left @ jacobian, (left**2).sum() - 1])


def flip(at: ProblemAt, x: Array, extras: Array, values: Array, frame: Frame) -> Array:
    """A multiplier of -1. There are no extras."""
    problem = at(values)
    value = problem.characteristic(x, 1j * jnp.asarray(np.pi / _span(problem)))
    return jnp.append(jnp.where(frame.held, x, problem.residual(x)), value.real)


def oscillation(at: ProblemAt, x: Array, extras: Array, values: Array, frame: Frame) -> Array:
    """A pair of modes on the axis, whose frequency is the one extra."""
    problem, (frequency,) = at(values), extras
    value = problem.characteristic(x, 1j * frequency)
    # The imaginary part is zero for every real mode too. Dividing removes those solutions.
    realness = (
        frequency
        if problem.model.capabilities().time.continuous
        else jnp.sin(frequency * _span(problem))
    )
    residual = jnp.where(frame.held, x, problem.residual(x))
    return jnp.hstack([residual, value.real, value.imag / realness])


def _span(problem: Steady) -> ArrayLike:
    return (problem.period if isinstance(problem, FixedPoint) else 1) * problem.model.dt


class Critical(NamedTuple):
    """A located bifurcation, ready to be followed."""

    equations: Callable[[ProblemAt, Array, Array, Array, Frame], Array]
    unknowns: np.ndarray
    floors: np.ndarray
    frame: Frame


def critical_at(branch: Branch, node: BranchPoint, axis: int) -> Critical:
    """The equations and unknowns of a bifurcation met while varying the parameter `axis`."""
    x, p = node.point.y[:-1], node.point.y[-1]
    floors, values = branch.curve.floors, branch.values(p)
    across = (np.arange(len(values)) == axis) * branch.curve.weights(node.point.y)[-1]
    sizes = np.hypot(x, floors)
    # Sized beside the point, since at the point itself a whole row may vanish.
    beside = [(x + 0.1 * sizes, values), (x, values)]
    jacobians = [branch.equations.linearised(*at, branch.period)[1][:, : len(x)] for at in beside]
    rows = row_sizes(np.hstack([jacobian * sizes for jacobian in jacobians]))
    held = np.isin(np.arange(len(x)), branch.curve.held)
    if node.kind == "branch":
        # An absent species stays absent when the others, and the parameter, change a little.
        y = node.point.y
        moved = y + 1e-3 * branch.curve.weights(y) * np.append(x != 0, True)
        held = branch.curve.kept_at_zero(moved, np.append(x == 0, False))[:-1]
    lefts, _, rights = np.linalg.svd(jacobians[1] * sizes / rows)

    if node.kind == "flip":
        equations, extras, extra_floors = flip, np.zeros(0), np.zeros(0)
    elif node.kind in ("hopf", "neimark-sacker"):
        equations, extras = oscillation, np.array([node.frequency])
        extra_floors = extras / 2
    elif node.kind == "fold" or np.abs(rights[-1][held]).max(initial=0) > 1e-6:
        equations, extras, extra_floors = singular, rights[-1], np.ones(len(x))
    else:
        equations, extras, extra_floors = crossing, np.append(lefts[:, -1], 0), np.ones(len(x) + 1)
        held = np.zeros_like(held)
    frame = Frame(floors, held.astype(float), rows[:, 0], across)
    return Critical(equations, np.append(x, extras), np.append(floors, extra_floors), frame)
