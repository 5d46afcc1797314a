"""Gauss-Legendre and Gauss-Lobatto quadrature on [0, 1].

A rule is a set of NumPy constants, so it adds nothing to a compiled program but a weighted sum.
Its order holds only where the integrand is smooth: end a panel at every kink or jump. Each
call makes new arrays, since JAX 0.10 remembers the precision in which it first saw an array.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import legendre


class Rule(NamedTuple):
    """An interpolatory rule: the integral of f over [0, 1] is about `weights @ f(nodes)`."""

    nodes: Float[np.ndarray, " n"]
    weights: Float[np.ndarray, " n"]

    def coefficients(self) -> Float[np.ndarray, "n n"]:
        """Takes values at the nodes to the Legendre coefficients of the polynomial through them.

        The last two coefficients show how well the nodes resolve a function.
        """
        return np.linalg.inv(legendre.legvander(2 * self.nodes - 1, len(self.nodes) - 1))

    def integrals(self) -> Float[np.ndarray, "n n"]:
        """Takes values at the nodes to the integrals of that polynomial from 0 to each node."""
        antiderivatives = legendre.legint(np.eye(len(self.nodes)), lbnd=-1)
        return legendre.legval(2 * self.nodes - 1, antiderivatives).T @ self.coefficients() / 2

    def interpolate(self, values: Float[Array, "... n"], x: Array) -> Float[Array, "..."]:
        """That polynomial at the single point `x`, in Lagrange's form."""
        others = np.array([np.delete(self.nodes, node) for node in range(len(self.nodes))]).T
        inverse_gaps = (1 / (self.nodes - others)).astype(values.dtype)
        basis = ((x - others.astype(values.dtype)) * inverse_gaps).prod(axis=0)
        return (values * basis).sum(axis=-1)

    def composite(self, panels: int) -> tuple[np.ndarray, np.ndarray]:
        """The nodes and weights of this rule repeated on equal panels of [0, 1]."""
        nodes = (np.arange(panels)[:, None] + self.nodes).ravel() / panels
        return nodes, np.tile(self.weights, panels) / panels


def gauss_legendre(points: int) -> Rule:
    """The rule of order `2 * points`, which never evaluates an end. One point is the midpoint."""
    roots, weights = legendre.leggauss(points)
    return Rule((roots + 1) / 2, weights / 2)


def gauss_lobatto(points: int) -> Rule:
    """The rule of order `2 * points - 2` that includes both ends.

    Two points are the trapezoidal rule, and three are Simpson's.
    """
    polynomial = legendre.Legendre.basis(points - 1)
    roots = np.concatenate([[-1], polynomial.deriv().roots().real, [1]])
    return Rule((roots + 1) / 2, 1 / (points * (points - 1) * polynomial(roots) ** 2))
