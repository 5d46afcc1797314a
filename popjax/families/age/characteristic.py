"""The characteristic equation of an equilibrium, assembled from the model's own rates.

Perturb the birth rate and the totals that feed back in proportion to exp(z t), and follow a cohort
through its life to see what births and totals result. A mode is a z at which they can be the same:
det(I - K(z)) = 0. The number in the open-ended class is one more unknown, with an equation of its
own, so the determinant has no pole.
"""

from collections.abc import Callable, Mapping
from typing import TypeVar

from jaxtyping import Array

from popjax.families.age.life_history import Number
from popjax.families.age.life_table import BIRTHS, Span, lifetime
from popjax.numerics.linear import determinant

# A linear form in the perturbations: a coefficient for each unknown on which it depends.
_Form = dict[str | None, Number]
_Unknown = TypeVar("_Unknown", bound=str | None)


def _add(form: _Form, other: Mapping[_Unknown, Number], factor: Number = 1.0) -> _Form:
    return form | {
        key: form[key] + factor * x if key in form else factor * x for key, x in other.items()
    }


def characteristic_function(
    spans: list[Span], slopes: dict[str, list[Span]], births: Array, last: str | None
) -> Callable[[Array], Array]:
    """The determinant as a function of z; at large z it approaches z + the last mortality.

    Args:
        spans: The life table at the equilibrium.
        slopes: Its derivative by each total that feeds back.
        births: The birth rate there.
        last: The name of the total that is the open-ended class, if one is.
    """
    feedback = list(slopes)
    reaching = [births * share for share in lifetime(spans).reaching]
    inflows = [number * span.entry.survival for number, span in zip(reaching, spans, strict=True)]

    # What the totals do to births directly, through the fertility of those already there.
    direct: _Form = {}
    for index, span in enumerate(spans):
        for name, slope in slopes.items():
            sums = span.rates._replace(weights=slope[index].rates.weights).transform(0.0)[1]
            change = inflows[index] * sums[BIRTHS] + reaching[index] * slope[index].entry.births
            direct = _add(direct, {name: change})
    responders = [
        span.rates.responder(
            [slope[index].rates.mortality * inflows[index] for slope in slopes.values()]
        )
        for index, span in enumerate(spans[:-1])
    ]
    tail = spans[-1].rates
    everyone: dict = {BIRTHS: 1.0}
    tail_size = inflows[-1] * tail._replace(weights=everyone).transform(0.0)[1][BIRTHS]
    unknowns = list(dict.fromkeys([BIRTHS, *feedback, last]))

    def entering(index: int, flow: _Form) -> _Form:
        changes = {name: slope[index].entry.survival for name, slope in slopes.items()}
        return _add(_add({}, flow, spans[index].entry.survival), changes, reaching[index])

    def function(z: Array) -> Array:
        results: dict[str | None, _Form] = {name: {} for name in unknowns} | {BIRTHS: direct}
        flow: _Form = {BIRTHS: 1.0}
        for index, respond in enumerate(responders):
            inflow, response = entering(index, flow), respond(z)
            for name in [name for name in unknowns if name in response.sums]:
                lost = dict(zip(feedback, response.sums_lost[name], strict=True))
                results[name] = _add(_add(results[name], inflow, response.sums[name]), lost, -1.0)
            lost = dict(zip(feedback, response.passed_lost, strict=True))
            flow = _add(_add({}, inflow, response.passed), lost, -1.0)
            results[BIRTHS] = _add(results[BIRTHS], flow, spans[index + 1].entry.births)
        for name in [name for name in unknowns if name in tail.weights and name != last]:
            results[name] = _add(results[name], {last: tail.weights[name]})
        deaths = {name: slope[-1].rates.mortality for name, slope in slopes.items()}
        results[last] = _add(entering(len(spans) - 1, flow), deaths, -tail_size)
        rows = [
            _add({name: z + tail.mortality if name == last else 1.0}, results[name], -1.0)
            for name in unknowns
        ]
        return determinant([[row.get(name) for name in unknowns] for row in rows])

    return function
