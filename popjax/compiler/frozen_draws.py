"""Notices a user's function drawing from `numpy.random` or `random`, which runs only once."""

import gc
import itertools
import pickle
import random
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import TypeAlias

import numpy as np

from popjax.compiler.user_calls import TracedCall, UserCalls, afresh
from popjax.core.errors import PopjaxError, warn

_Generator: TypeAlias = np.random.Generator | np.random.RandomState | random.Random

# Another thread may draw while one trace runs, but hardly during each of several.
_CONFIRMATIONS = 3
# A generator that is made and dropped shows only in its draws, and those may often be equal.
_MAX_TRIALS, _EQUATIONS_FOR_TRIALS = 64, 2000
_SYSTEM_ENTROPY = random.SystemRandom.getrandbits.__code__

_NOISE = (
    "For noise, wrap a map in pj.Noisy(model, environmental=...), or draw from jax.random with a "
    "key that changes with t. For fixed random values, draw them outside the model."
)


def _with_subclasses(cls: type) -> set[type]:
    return {cls}.union(*map(_with_subclasses, cls.__subclasses__()))


def _live_generators() -> list[_Generator]:
    kinds = set().union(
        *map(_with_subclasses, (np.random.Generator, np.random.RandomState, random.Random))
    ) - _with_subclasses(random.SystemRandom)
    objects = gc.get_objects()
    return list(itertools.compress(objects, map(kinds.__contains__, map(type, objects))))


def _state(generator: _Generator) -> object:
    if isinstance(generator, np.random.Generator):
        return generator.bit_generator.state
    if isinstance(generator, np.random.RandomState):
        return generator.get_state(legacy=False)
    return generator.getstate()


class DrawWatch:
    """Watches every random generator in the process from now on, if there is a user's code."""

    def __init__(self, active: bool) -> None:
        self._active, self._seeded_anew = active, False
        self._generators = _live_generators() if active else []
        self._first = self._states()

    def _states(self) -> bytes:
        return pickle.dumps(list(map(_state, self._generators)))

    @contextmanager
    def noticing_new_generators(self) -> Iterator[None]:
        """Notice a generator that takes its seed from the system, as `default_rng()` does."""

        def notice(frame: FrameType, event: str, argument: object) -> None:
            if frame.f_code is _SYSTEM_ENTROPY:
                self._seeded_anew = True

        if not self._active or sys.getprofile() is not None:
            self._seeded_anew = self._active
            yield
            return
        sys.setprofile(notice)
        try:
            yield
        finally:
            sys.setprofile(None)

    def _moves_a_generator(self, run: Callable[[], object]) -> bool:
        """Code that seeds a generator before it draws leaves it in the same state each time."""
        states: set[bytes] = set()
        for count in range(1 + _CONFIRMATIONS):
            with afresh():
                run()
            states.add(self._states())
            if len(states) <= count:
                return False
        return True

    def _varies(self, traced: TracedCall) -> bool:
        trials = min(_EQUATIONS_FOR_TRIALS // (len(traced.jaxpr.eqns) + 1), _MAX_TRIALS)
        digest = traced.outcome.fingerprint.digest
        with afresh():
            return any(
                traced.call.trace()[1].fingerprint.digest != digest for _ in range(max(trials, 1))
            )

    def report(self, calls: UserCalls, whole: Callable[[], object]) -> bool:
        """Refuse draws in a step, warn of any others, and return whether there were some.

        Args:
            calls: The calls of the user's code in the trace that has been watched.
            whole: Makes that trace again.
        """
        moved = self._states() != self._first
        drawing = {
            str(each.call.function): each.call.function.name
            for each in calls.traced.values()
            if (moved and self._moves_a_generator(each.call.trace))
            or (self._seeded_anew and self._varies(each))
        }
        if moved and not drawing and not calls.suffice and self._moves_a_generator(whole):
            drawing = {"A function in the model or the measure": ""}
        for where, name in drawing.items():
            cause = f"{where} draws from numpy.random or random, which runs once, when compiled"
            if name in ("step", "rates"):
                raise PopjaxError(f"{cause}, so every step would get the same draw. {_NOISE}")
            if name.startswith("initial"):
                warn(
                    f"{cause}, so every cell and replicate starts from the same draw, and each "
                    "call from another. Draw the start outside the model and pass it as "
                    "`initial`, or sweep over 'initial.N' for several starts."
                )
            else:
                warn(f"{cause}, so every step and every cell gets the same draw. {_NOISE}")
        return bool(drawing)
