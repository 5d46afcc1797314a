"""One newborn's life in a constant environment, and its response to perturbations exp(z t).

A stage whose rates ignore age has closed forms. Any other is integrated by Gauss's rule on panels,
far more accurately than the time step would allow.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from popjax.core.precision import float_dtype
from popjax.families.age.life_history import AgeLifeHistory, Number, Totals
from popjax.families.age.rates import AgeStage, Entry, impossible, stages_of
from popjax.numerics.elementary import complex_exp, exprel, near_zero, reciprocal
from popjax.numerics.implicit import stop_gradient
from popjax.numerics.legendre import PANEL_RULE, exponential, polynomials

#: The key of fertility among the weights of the totals, which no total's name can be.
BIRTHS = ""

NODES, WEIGHTS = PANEL_RULE
_INTEGRALS, _HIGHEST = PANEL_RULE.integrals(), PANEL_RULE.coefficients()[-2:]
_STEPS_IN_A_PANEL = 64
_MIN_PANELS, _MAX_PANELS = 16, 512

_einsum = functools.partial(jnp.einsum, precision="highest")


class Response(NamedTuple):
    """How a span of ages answers a unit more inflow, and extra mortality on a unit inflow.

    Extra mortality comes in several age patterns, one for each total that feeds back.
    """

    passed: Array
    passed_lost: list[Array]
    sums: dict[str, Array]
    sums_lost: dict[str, list[Array]]


class Constant(NamedTuple):
    """A span of ages with constant rates; its `length` is None if it has no end."""

    length: Number | None
    mortality: Array
    weights: dict[str, Array]

    def transform(self, growth: Number) -> tuple[Array, dict[str, Array]]:
        """Per unit inflow, discounting by exp(-growth age): the outflow, and each weighted sum."""
        rate = self.mortality + growth
        if self.length is None:
            passed, lived = jnp.zeros_like(rate), 1 / jnp.maximum(rate, mortality_floor())
        else:
            passed = jnp.exp(-rate * self.length)
            lived = self.length * exprel(-rate * self.length, passed)
        return passed, {name: weight * lived for name, weight in self.weights.items()}

    def responder(self, patterns: list[Array]) -> Callable[[Array], Response]:
        """The `Response` as a function of z, for a span that ends."""
        length = self.length
        assert length is not None
        hazard = self.mortality * length
        survival = jnp.exp(-hazard)
        lived = exprel(-hazard, survival)

        def respond(z: Array) -> Response:
            turn = z * length
            delayed, both = complex_exp(-turn), hazard + turn
            exposed, present = exprel(-turn, delayed), exprel(-both, survival * delayed)
            # The divided difference of exprel between -hazard and -both, in its safest form.
            by_turn = turn.real**2 > both.real**2
            divisor = jnp.where(by_turn, turn, both)
            small = near_zero(divisor)
            missing = lived - jnp.where(by_turn, present, survival * exposed)
            missing *= reciprocal(jnp.where(small, 1, divisor))
            first, product = hazard + both, hazard * both
            series = (
                1 / 2
                - first * (1 / 6)
                + (first**2 - product) * (1 / 24)
                - first * (first**2 - 2 * product) * (1 / 120)
            )
            missing = jnp.where(small, series, missing) * length**2
            return Response(
                survival * delayed,
                [pattern * survival * length * exposed for pattern in patterns],
                {name: weight * length * present for name, weight in self.weights.items()},
                {
                    name: [weight * x * missing for x in patterns]
                    for name, weight in self.weights.items()
                },
            )

        return respond


class Varying(NamedTuple):
    """A span of ages with rates given at the Gauss nodes of panels, one panel to a row."""

    widths: Array
    mortality: Array
    weights: dict[str, Array]

    @property
    def ages(self) -> Array:
        """Of the nodes, from the start of the span."""
        return (jnp.cumsum(self.widths) - self.widths)[:, None] + self.widths[:, None] * NODES

    def _panel_hazards(self) -> tuple[Array, Array, Array]:
        """Before each panel, within it up to each node, and through the whole of it."""
        scaled = self.mortality * self.widths[:, None]
        whole = scaled @ WEIGHTS
        return jnp.append(0, jnp.cumsum(whole)[:-1]), scaled @ _INTEGRALS.T, whole

    def hazards(self) -> tuple[Array, Array]:
        """Up to each node, and through the whole span."""
        before, within, whole = self._panel_hazards()
        return before[:, None] + within, whole.sum()

    def living(self, growth: Number = 0.0) -> Array:
        """Per unit inflow, the discounted number that each node stands for."""
        return jnp.exp(-self.hazards()[0] - growth * self.ages) * self.widths[:, None] * WEIGHTS

    def transform(self, growth: Number) -> tuple[Array, dict[str, Array]]:
        """As `Constant.transform`."""
        living = self.living(growth)
        passed = jnp.exp(-self.hazards()[1] - growth * self.widths.sum())
        return passed, {name: jnp.sum(weight * living) for name, weight in self.weights.items()}

    def roughness(self, growth: Number) -> Array:
        """The greatest share of a weighted sum that the panels barely resolve."""
        density = self.living(growth) / WEIGHTS
        shares = [
            jnp.abs((w * density) @ _HIGHEST.T).sum() / (jnp.abs(w * density) @ WEIGHTS).sum()
            for w in self.weights.values()
        ]
        return jnp.nan_to_num(jnp.array(shares)).max()

    def responder(self, patterns: list[Array]) -> Callable[[Array], Response]:
        """The `Response` as a function of z.

        Within a panel exp(-z lag) is expanded in Legendre polynomials, whose effects are found
        once. Unlike a sum over the nodes, that holds for z of any size.
        """
        before, within, whole = self._panel_hazards()
        widths, living, trend = self.widths, self.living(), stop_gradient(whole)
        # The first row is the change of the inflow, and has no mortality of its own.
        sources = jnp.stack([0 * living, *patterns]) * widths[:, None]
        weights = jnp.stack(list(self.weights.values()))
        # Those who enter a panel thin out mostly by its trend, which joins the exponential.
        present = weights * jnp.exp(trend[:, None] * NODES - within) * widths[:, None] * WEIGHTS
        inherited = _einsum("npi,ik->npk", present, polynomials(NODES))
        carried = _einsum("spj,jk->spk", sources * WEIGHTS, polynomials(1 - NODES))
        carried *= jnp.exp(-before - whole)[:, None]
        by_lag = _INTEGRALS[..., None] * polynomials(NODES[:, None] - NODES)
        local = _einsum("npi,spj,ijk->nspk", weights * living, sources, by_lag)

        def respond(z: Array) -> Response:
            plain, thinned = exponential(jnp.stack([z * widths, z * widths + trend]))

            def cross(change: Array, panel: tuple[Array, Array]) -> tuple[Array, Array]:
                return change * panel[0] + panel[1], change

            first = jnp.zeros(len(sources), plain.dtype).at[0].set(1)
            panels = thinned[:, -1] * jnp.exp(trend - whole), (carried * plain[:, :-1]).sum(2).T
            last, starts = jax.lax.scan(cross, first, panels)
            sums = ((inherited * thinned[:, :-1]).sum(2)[..., None] * starts).sum(1)
            sums += (local * plain[:, :-1]).sum((2, 3))
            return Response(
                last[0],
                list(last[1:]),
                dict(zip(self.weights, sums[:, 0], strict=True)),
                dict(zip(self.weights, map(list, sums[:, 1:]), strict=True)),
            )

        return respond


def mortality_floor() -> float:
    """A mortality that stands for none, where dividing by 0 would turn 0 births into NaN."""
    return float(jnp.finfo(float_dtype()).tiny) ** 0.25


class Span(NamedTuple):
    """A stage, or the open-ended part of the last one."""

    start: Array
    entry: Entry
    rates: Constant | Varying


def life_table(model: AgeLifeHistory, totals: Totals, t: Number = 0.0) -> list[Span]:
    """The spans of a life at fixed `totals`. The last is `Constant` and has no end."""
    grid, spans, t = model._grid, [], jnp.asarray(t, float_dtype())
    for index, stage in enumerate(stages_of(model)):
        start = jnp.asarray(stage.start, float_dtype())
        entry = Entry(*(jnp.asarray(x, float_dtype()) for x in stage.entry(t, totals)))
        if not grid.by_age[index]:
            spans.append(
                Span(start, entry, Constant(stage.length, *_rates(stage, start, t, totals)))
            )
            continue
        panels = math.ceil(grid.cohorts(index, model.dt) / _STEPS_IN_A_PANEL)
        edges = np.linspace(0, 1, min(max(panels, _MIN_PANELS), _MAX_PANELS) + 1)
        length = stage.length
        if length is None:
            # Few live to be old, so the panels widen.
            edges, length = edges * (1 + 3 * edges) / 4, jnp.maximum(grid.oldest - start, model.dt)
        ages = start + length * (edges[:-1, None] + np.diff(edges)[:, None] * NODES)
        mortality, weights = _rates(stage, ages.ravel(), t, totals)
        weights = {name: weight.reshape(ages.shape) for name, weight in weights.items()}
        widths = jnp.asarray(length * np.diff(edges), float_dtype())
        spans.append(Span(start, entry, Varying(widths, mortality.reshape(ages.shape), weights)))
        if stage.length is None:
            tail = Constant(None, *_rates(stage, start + length, t, totals))
            spans.append(Span(start + length, Entry(jnp.ones(()), jnp.zeros(())), tail))
    return spans


def _rates(
    stage: AgeStage, ages: Array, t: Array, totals: Totals
) -> tuple[Array, dict[str, Array]]:
    def full(rate: Number) -> Array:
        return jnp.broadcast_to(jnp.asarray(rate, float_dtype()), ages.shape)

    weights = {BIRTHS: stage.fertility(ages, t, totals), **stage.weights(ages, t)}
    return full(stage.mortality(ages, t, totals)), {name: full(x) for name, x in weights.items()}


class Lifetime(NamedTuple):
    """What one birth amounts to."""

    #: Offspring under BIRTHS, and the contribution to each total.
    sums: dict[str, Array]
    #: The survival to the start of each span.
    reaching: list[Array]


def lifetime(spans: list[Span], growth: Number = 0.0) -> Lifetime:
    """A whole life, discounted by exp(-growth age)."""
    sums: dict[str, Array] = {BIRTHS: jnp.zeros((), float_dtype())}
    reaching = [jnp.ones((), float_dtype())]
    for span in spans:
        sums[BIRTHS] += span.entry.births * reaching[-1]
        inflow = reaching[-1] * span.entry.survival
        passed, own = span.rates.transform(growth)
        sums |= {name: sums.get(name, 0.0) + inflow * value for name, value in own.items()}
        reaching.append(inflow * passed)
    return Lifetime(sums, reaching[:-1])


def impossible_rates(spans: list[Span]) -> Array:
    """Whether any rate is negative."""
    found = [impossible(s.entry, s.rates.mortality, s.rates.weights[BIRTHS]) for s in spans]
    return jnp.any(jnp.array(found))
