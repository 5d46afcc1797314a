"""The characteristic equation of an equilibrium.

Perturb the environment and the birth rates by exp(z t). The states and survival of individuals
then obey a linear equation in age, in which z enters only through exp(-z lag). A life is cut into
panels that end at its thresholds; on each, that exponential is expanded in Legendre polynomials,
and the response to each polynomial is found once by collocation. An evaluation then costs a few
small products for each panel, and stays accurate however fast the exponential oscillates. Survival
over the panel is moved into the exponential, so that it also does where the modes decay.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from popjax.core.precision import float_dtype
from popjax.core.status import Status
from popjax.core.steady import bound, is_bound
from popjax.families.physiological.cohorts import summed
from popjax.families.physiological.course import LifeCourse, any_failure, inner_at, lives
from popjax.families.physiological.life import CumulativeOutputs, Life, named, stacked
from popjax.families.physiological.life_history import Named
from popjax.families.physiological.old_age import OldAge, old_age
from popjax.families.physiological.renewal import per_birth
from popjax.numerics import legendre
from popjax.numerics.characteristic_roots import rightmost_roots
from popjax.numerics.implicit import stop_gradient
from popjax.numerics.lapack import solve_by_lu
from popjax.numerics.legendre import PANEL_RULE, polynomials
from popjax.numerics.linear import determinant, eigenvalues, solve
from popjax.numerics.newton import value_and_jacobian

NODES, WEIGHTS = PANEL_RULE
_ROWS_PER_PANEL = 12
# The panels resolve a life if their last two polynomials hold less than this share of any total.
_MAX_UNRESOLVED = 1e-3
# Lives are cut off, so modes are first sought only down to this share of the oldest's death rate.
_DEEPEST_SHARE = 0.75
_DEEPEST_IN_A_DELAY = 12
_MAX_OSCILLATIONS = 200


class Linearisation(NamedTuple):
    """The population and its environment near an equilibrium.

    A block maps the perturbations of an individual's state and hazard at the start of a panel, and
    of the environment, to those at its end and to the perturbations of what the individual does
    meanwhile. It has one term for each Legendre polynomial, one for the exponential's last value
    and a constant.
    """

    blocks: Float[Array, "panels entries terms rows columns"]
    lengths: Float[Array, "panels entries"]
    hazards: Float[Array, "panels entries"]
    at_entry: Float[Array, "entries inner environment"]
    entering: Float[Array, " entries"]
    direct: Float[Array, "n n"]  # what the environment does without the population
    dynamic: np.ndarray
    delay: Array
    last_hazard_rate: Array
    resolved: Array
    invaded: Array  # whether the population is absent, and would grow
    old: OldAge | None  # None with several entry states, each of which would have its own

    def determinant(self, z: Complex[Array, ""], deep: Array) -> Complex[Array, ""]:
        """Zero at the modes. For large z it tends to z to the number of dynamic variables.

        It holds right of `_floor` or, if `deep`, down to the depth of `old`.
        """
        inner = self.at_entry.shape[1]
        exponents = z * self.lengths + self.hazards
        replaced = jnp.zeros(len(exponents), bool)
        if self.old is not None:
            replaced = deep & (jnp.arange(len(exponents)) >= self.old.panel)
        basis = legendre.exponential(jnp.where(replaced[:, None], 0, exponents))
        basis = jnp.pad(basis, [(0, 0), (0, 0), (0, 1)], constant_values=1)
        parts = jnp.einsum("pkbt,pktrc->pkbrc", jnp.stack([basis.real, basis.imag], 2), self.blocks)

        def through(state: Array, panel: tuple[Array, Array]) -> tuple[Array, None]:
            block = jax.lax.complex(panel[0][:, 0], panel[0][:, 1])
            passed = sum(block[:, :, i, None] * state[:, None, i] for i in range(inner))
            kept = state * (np.arange(state.shape[1]) >= inner)[:, None]
            after = kept + passed + jnp.pad(block[..., inner:], [(0, 0), (0, 0), (0, 1)])
            return jnp.where(panel[1], state, after), None

        # The last column is a rise in the rate of entry, which acts as a fall in the hazard.
        rows = self.blocks.shape[3]
        first = (
            jnp.pad(self.at_entry, [(0, 0), (0, rows - inner), (0, 1)]).at[:, inner - 1, -1].set(-1)
        )
        last = jax.lax.scan(through, first.astype(z.dtype), (parts, replaced))[0]
        done, factor = last[:, inner:], 1 / _determinant(self._instant()[1])
        if self.old is not None:
            done = jnp.where(deep, self.old.completed(z, last[0], inner), done)
            factor *= jnp.where(deep, self.old.cancelling(z, inner), 1)
        by_environment = (self.entering[:, None, None] * done[..., :-1]).sum(axis=0)
        response = jnp.hstack([by_environment, done[..., -1].T]) + self.direct
        return _determinant(jnp.diag(jnp.where(self.dynamic, z, 1)) - response) * factor

    def modes(self, count: int) -> Complex[Array, " count"]:
        """The rightmost roots; if all decay too fast to be found, a bound on them comes first."""
        floor = self._floor()
        deeper = floor if self.old is None else jnp.minimum(floor, -self.old.depth)

        def unfinished(carry: tuple[Array, Array]) -> Array:
            searches, roots = carry
            return (searches == 0) | ((searches == 1) & is_bound(roots[0]) & (deeper < floor))

        def search(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            deep = carry[0] > 0
            roots = self._roots(count, jnp.where(deep, deeper, floor), deep, unfinished(carry))
            return carry[0] + 1, jnp.where(deep & jnp.isnan(roots[0].real), carry[1], roots)

        unknown = jnp.zeros(count, jnp.result_type(floor, 1j))
        return jax.lax.while_loop(unfinished, search, (jnp.int32(0), unknown))[1]

    def _roots(self, count: int, floor: Array, deep: Array, wanted: Array) -> Array:
        own, wanted = self._instant()[0], wanted & self.resolved
        asymptote = own.diagonal()
        # An invader's leading mode is real, and it has any number of others just behind that.
        swings = jnp.abs(eigenvalues(own).imag).max() if own.size else 0
        turns = jnp.where(self.invaded, 1, _MAX_OSCILLATIONS)
        roots, converged, complete = rightmost_roots(
            # A function with no roots ends the search at once where it would be wasted.
            lambda z: jnp.where(
                wanted, self.determinant(z, deep), (z - 2 * floor) ** asymptote.size
            ),
            self.delay,
            count=count,
            asymptote=list(jnp.where(wanted, asymptote, 2 * floor)),
            floor=floor,
            highest=2 * np.pi * turns / self.delay + 2 * swings,
            noise=1e-12,
        )
        roots = roots.at[0].set(jnp.where(jnp.isnan(roots[0]), bound(floor), roots[0]))
        return jnp.where(converged & (complete | self.invaded) & self.resolved, roots, jnp.nan)

    def characteristic(self, z: Complex[Array, ""]) -> Complex[Array, ""]:
        """`determinant`, in the form that holds at `z`."""
        deep = z.real < self._floor()
        return self.determinant(z, deep if self.old is None else deep & (self.old.depth > 0))

    def _floor(self) -> Array:
        return -jnp.minimum(
            _DEEPEST_SHARE * self.last_hazard_rate, _DEEPEST_IN_A_DELAY / self.delay
        )

    def _instant(self) -> tuple[Array, Array]:
        """The dynamic variables' immediate effects on each other, and the algebraic matrix."""
        inner, count = self.at_entry.shape[1], int(self.dynamic.sum())
        size = self.at_entry.shape[2]
        constant = self.blocks[:, :, -1, inner : inner + size, inner:].sum(axis=0)
        effect = self.direct[:size, :size] + (self.entering[:, None, None] * constant).sum(axis=0)
        algebraic = jnp.eye(size - count, dtype=float_dtype()) - effect[count:, count:]
        own = effect[:count, :count]
        if 0 < count < size:
            own += effect[:count, count:] @ solve(algebraic, effect[count:, :count])[0]
        return own, algebraic


def _determinant(matrix: Array) -> Array:
    return determinant([list(row) for row in matrix]) if len(matrix) else jnp.ones((), matrix.dtype)


class _Individual(NamedTuple):
    """The life history in vectors: `inner` is the state then the hazard, `x` the environment."""

    life: Life
    env: Named
    by_total: Named  # the effect of each total on the environment's response

    @property
    def x(self) -> Array:
        return stacked(self.env, self.life.layout.unknown)

    def inner(self, outputs: CumulativeOutputs) -> Array:
        return jnp.append(stacked(outputs.state, self.life.layout.states), outputs.hazard)

    def unpacked(self, both: Array) -> tuple[CumulativeOutputs, Named]:
        layout = self.life.layout
        size = len(layout.states)
        outputs = self.life.blank(named(both, layout.states))._replace(hazard=both[size])
        return outputs, self.env | named(both[size + 1 :], layout.unknown)

    def rates(self, both: Array, stage: Array) -> Array:
        """The rates of `inner`, then the effects on the environment and on the entry rates."""
        slope = self.life.slope(*self.unpacked(both), stage)
        effect = sum(self.by_total[name] * rate for name, rate in slope.totals.items())
        return jnp.concatenate([self.inner(slope), effect, slope.entries])

    def jump(self, both: Array, stage: Array) -> Array:
        """The effect of reaching the end of `stage` sooner or later, on the rows of `rates`."""

        def gap(both: Array) -> Array:
            outputs, env = self.unpacked(both)
            return self.life.to_end(outputs.state, env, stage)

        size = len(self.life.layout.states) + 1
        after = self.life.stage_after(self.unpacked(both)[0].state, self.env, stage)
        old, new = jax.vmap(self.rates, (None, 0))(both, jnp.stack([stage, after]))
        gradient = jax.jacfwd(gap)(both)
        speed = (gradient[:size] * old[:size]).sum()
        return jnp.outer(new - old, gradient / jnp.where(speed > 0, speed, 1))


def linearised(life: Life, env: Named, births: Array, absent: Array) -> Linearisation:
    """The linearisation about an equilibrium, at which the population may be `absent`."""
    layout, names = life.layout, life.layout.unknown
    panels = max(life.model.panels, 2 * len(layout.stages))
    course = lives(life, env, rows=_ROWS_PER_PANEL * panels)
    R0, entering = per_birth(life, course.lifetime)
    entering *= births

    def response(x: Array, totals: Named) -> Array:
        return stacked(life.response(env | named(x, names), totals), names)

    def states_at_entry(x: Array) -> Array:
        states = stacked(life.entry_states(env | named(x, names)), layout.states).T
        return jnp.pad(states, ((0, 0), (0, 1)))

    x, totals = stacked(env, names), summed(entering, course.lifetime.totals)
    by_total = jax.jacfwd(response, 1)(x, totals)
    direct, at_entry = jax.jacfwd(lambda x: (response(x, totals), states_at_entry(x)))(x)
    of_each = functools.partial(_panels, _Individual(life, env, by_total), panels)
    blocks, lengths, hazards, delays, unresolved, old = jax.vmap(
        of_each, out_axes=(1, 1, 1, 0, 0, 0)
    )(course)
    open_ended = ~course.crossed[:, -1]
    resolved = (any_failure(course.status) == Status.OK) & (unresolved.max() < _MAX_UNRESOLVED)
    resolved &= absent | (jnp.abs(R0 - 1) < 0.01)  # or else a search for an equilibrium has failed
    return Linearisation(
        blocks,
        lengths,
        hazards,
        at_entry,
        entering,
        jnp.pad(direct, (0, layout.entries)),
        np.arange(len(names) + layout.entries) < len(layout.dynamic),
        stop_gradient(jnp.where(resolved, delays.max(), 1)),
        jnp.where(open_ended & resolved, course.last_hazard_rate, jnp.inf).min(),
        resolved,
        absent & (R0 > 1.01),
        jax.tree.map(lambda x: x[0], old) if layout.entries == 1 else None,
    )


def _panels(
    individual: _Individual, count: int, course: LifeCourse
) -> tuple[Array, Array, Array, Array, Array, OldAge]:
    """One life's blocks, lengths and hazards, its delay, how much is unresolved, and old age."""
    life, size = individual.life, len(individual.life.layout.states) + 1
    stages, starts, lengths, last = _cut(course, count)
    ages = starts[:, None] + lengths[:, None] * np.r_[0, NODES, 1].astype(float_dtype())

    def at_age(stage: Array, age: Array) -> Array:
        inner = inner_at(course.track, stage, age)
        return jnp.concatenate([inner, individual.x])

    def linearised_panel(panel: tuple[Array, Array, Array, Array]) -> tuple[Array, ...]:
        stage, ages, length, jumps = panel
        both = jax.vmap(at_age, (None, 0))(stage, ages)
        rates, jacobians = jax.vmap(
            lambda point: value_and_jacobian(lambda x: individual.rates(x, stage), point)
        )(both[1:-1])
        jump = jnp.where(jumps, individual.jump(both[-1], stage), 0)
        hazard = stop_gradient(length * (rates[:, size - 1] @ WEIGHTS.astype(float_dtype())))
        hazard = hazard.clip(0, 25)
        block = _block(size, length * jacobians, jump, hazard)
        return block, hazard, jacobians, rates, both[:-1, size - 1]

    # A stage that is never entered has no length, and borrows rates that are sure to be finite.
    entered = course.entered[stages]
    lived = jnp.where(entered, stages, course.track.stage[0])
    # One panel at a time, so that a cell's working arrays stay in the cache.
    blocks, hazards, jacobians, rates, met = jax.lax.map(
        linearised_panel,
        (lived, jnp.where(entered[:, None], ages, 0), lengths, last & course.crossed[stages]),
    )

    amounts = stop_gradient(
        jnp.abs(rates[..., size:]) * (lengths[:, None] * WEIGHTS.astype(float_dtype()))[..., None]
    )
    totals = amounts.sum(axis=(0, 1))
    shares = amounts / jnp.where(totals > 0, totals, 1)
    highest = polynomials(NODES)[:, -2:].astype(float_dtype())
    unresolved = jnp.abs(jnp.einsum("pid,ik->pkd", shares, highest)).sum(axis=(0, 1)).max()
    to_come = jnp.cumsum(shares.reshape(-1, len(totals))[::-1], axis=0)[::-1].max(axis=1)
    delay = jnp.where(to_come > 0.02, ages[:, 1:-1].ravel(), life.model.dt).max()

    begins = jnp.stack([starts, jnp.where(lengths > 0, met[:, 0], 0)])
    endless = (stages == stages[-1]) & entered & ~course.crossed[-1]
    deepest = _DEEPEST_IN_A_DELAY / stop_gradient(delay)
    old = old_age(jacobians, rates[..., size - 1], met[:, 1:], begins, endless, size, deepest)
    return blocks, lengths, hazards, delay, unresolved, old


def _cut(course: LifeCourse, count: int) -> tuple[Array, Array, Array, Array]:
    """The stage, start and length of each panel, and whether it is the last of its stage.

    Panels share out the difficulty of the intervals and their hazard; both count for less as the
    last stage dies away.
    """
    track, ends = stop_gradient((course.track, course.end_age))
    index = jnp.arange(len(ends))
    final = jnp.where(course.entered, index, 0).max()
    hazard = track.inner[:, -1] - stop_gradient(course.at_entry.hazard)[final]
    fading = jnp.exp(-jnp.maximum(hazard[:, 0] + hazard[:, -1], 0) / 32)
    effort = track.difficulty + (hazard[:, -1] - hazard[:, 0]) / 4
    weights = (jnp.where(track.stage == final, effort * fading, effort) + 0.02) * (track.span > 0)
    weights = jnp.where(track.stage == index[:, None], weights, 0)
    shares = jnp.cumsum(weights.sum(axis=1)) / weights.sum()
    stops = index + 1 + jnp.round((count - len(ends)) * shares).astype(index.dtype)
    firsts = jnp.concatenate([jnp.zeros(1, stops.dtype), stops[:-1]])
    panel = jnp.arange(count)
    stages = (panel[:, None] >= stops[:-1]).sum(axis=1).astype(jnp.int32)
    begins = jnp.concatenate([jnp.zeros(1, float_dtype()), course.end_age[:-1]])[stages]
    durations = course.end_age[stages] - begins

    own = weights[stages]
    through = (panel + 1 - firsts[stages]) / (stops - firsts)[stages]
    wanted = (through * own.sum(axis=1))[:, None] - (jnp.cumsum(weights, axis=1)[stages] - own)
    covered = jnp.clip(wanted / jnp.where(own > 0, own, 1), 0, 1) * (own > 0)
    spans = ((own > 0) * track.span).sum(axis=1)
    last = panel + 1 == stops[stages]
    stop = jnp.where(last, 1, (covered * track.span).sum(axis=1) / jnp.where(spans > 0, spans, 1))
    start = jnp.where(panel == firsts[stages], 0, jnp.roll(stop, 1))
    return stages, begins + start * durations, (stop - start) * durations, last


def _block(size: int, jacobians: Array, jump: Array, hazard: Array) -> Array:
    """A panel's block, from the Jacobians of `rates` at its nodes times its length."""
    nodes, inputs = len(NODES), jacobians.shape[-1] - size
    own, forcing = jacobians[:, :size, :size], jacobians[:, :size, size:]
    seen, immediate = jacobians[:, size:, :size], jacobians[:, size:, size:]
    integrals, weights = PANEL_RULE.integrals().astype(float_dtype()), WEIGHTS.astype(float_dtype())

    # Slopes at the nodes, after a unit perturbation at the start or a unit forcing at one node.
    # No rate of `inner` depends on the hazard, so only the state's slopes need solving for.
    states = size - 1
    coupling = own[:, :, None, :states] * integrals[:, None, :, None]
    pulses = forcing[:, :, None, :] * np.eye(nodes, dtype=float_dtype())[:, None, :, None]
    right = jnp.concatenate([own, pulses.reshape(nodes, size, nodes * inputs)], axis=-1)
    rows = nodes * states
    matrix = jnp.eye(rows, dtype=float_dtype()) - coupling[:, :states].reshape(rows, rows)
    of_state = solve_by_lu(matrix, right[:, :states].reshape(rows, -1))[0]
    of_hazard = right[:, states] + coupling[:, states].reshape(nodes, rows) @ of_state
    slopes = jnp.concatenate([of_state.reshape(nodes, states, -1), of_hazard[:, None]], axis=1)
    start = jnp.eye(size, slopes.shape[-1], dtype=float_dtype())
    end = start + jnp.einsum("i,iac->ac", weights, slopes)
    effects = jnp.einsum("ioa,iac->ioc", seen, start + jnp.einsum("ij,jac->iac", integrals, slopes))

    def by_lag(lag: np.ndarray, weight: np.ndarray | float = 1.0) -> Array:
        weighted = (polynomials(lag).T * weight).T.astype(float_dtype())
        return weighted * jnp.exp(hazard * lag[..., None].astype(float_dtype()))

    outputs = effects.shape[1]
    pulsed = effects[..., size:].reshape(nodes, outputs, nodes, inputs)
    carried = jnp.einsum(
        "jk,aje->kae", by_lag(1 - NODES), end[:, size:].reshape(size, nodes, inputs)
    )
    inherited = jnp.einsum("ik,ioa->koa", by_lag(NODES, WEIGHTS), effects[..., :size])
    local = jnp.einsum("ijk,ioje->koe", by_lag(NODES[:, None] - NODES, WEIGHTS), pulsed)

    lagged = jnp.block(
        [[jnp.zeros((legendre.TERMS, size, size), float_dtype()), carried], [inherited, local]]
    )
    passed = jnp.pad(jnp.exp(hazard) * end[:, :size], ((0, outputs), (0, inputs)))
    constant = jnp.pad(jnp.einsum("i,ioe->oe", weights, immediate), ((size, 0), (size, 0)))
    block = jnp.concatenate([lagged, passed[None], constant[None]])
    block += jnp.einsum("ra,kac->krc", jump[:, :size], block[:, :size])
    return block + jnp.pad(jump[None, :, size:], ((legendre.TERMS + 1, 0), (0, 0), (size, 0)))
