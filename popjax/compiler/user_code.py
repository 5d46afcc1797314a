"""Tells the user's code from popjax's, and lets a listener see popjax call it."""

import abc
import dataclasses
import functools
import inspect
import types
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
from jaxtyping import PyTree


class UserFunction(NamedTuple):
    """A method or attribute of a user's class, or a function that a user gave as an argument."""

    owner: type
    name: str
    #: None if it is looked up afresh on the object, which is then the call's first argument.
    given: Callable[..., PyTree] | None = None
    is_attribute: bool = False

    def __call__(self, *arguments: PyTree, **named: PyTree) -> PyTree:
        if self.given is not None:
            return self.given(*arguments, **named)
        found = getattr(arguments[0], self.name)
        return found if self.is_attribute else found(*arguments[1:], **named)

    def __str__(self) -> str:
        if self.given is None:
            return f"{self.owner.__name__}.{self.name}"
        return f"The function {getattr(self.given, '__name__', self.name)}"


class Listener(abc.ABC):
    """Sees each call that popjax makes of the user's code, but none that the user's code makes."""

    @abc.abstractmethod
    def calling(self, function: UserFunction, arguments: tuple, named: dict[str, PyTree]) -> None:
        """`function` is about to be called."""

    def looked_up(self, owner: type, name: str, definition: object) -> None:  # noqa: B027
        """The class `owner` gave `definition` for `name`."""


_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)
_in_user_code = ContextVar("in_user_code", default=False)


@contextmanager
def listening(listener: Listener | None) -> Iterator[None]:
    """Tell `listener` of the calls made inside. None marks the inside as the user's own code."""
    tokens = _listener.set(listener), _in_user_code.set(listener is None)
    try:
        yield
    finally:
        _listener.reset(tokens[0])
        _in_user_code.reset(tokens[1])


def current_listener() -> Listener | None:
    """The listener that is now told of calls."""
    return _listener.get()


def in_user_code() -> bool:
    """Whether popjax, while tracing, has called the user's code and is now called by it."""
    return _in_user_code.get()


class Watched(eqx.Module):
    """A module through which a listener sees popjax reach the user's code."""

    if not TYPE_CHECKING:

        def __getattribute__(self, name):
            listener = _listener.get()
            if listener is None or name.startswith("__"):
                return super().__getattribute__(name)
            return _attribute(listener, self, name, super().__getattribute__)


def _attribute(listener: Listener, module: Watched, name: str, fetch: Callable[[str], Any]) -> Any:
    cls = type(module)
    if name in vars(module):
        value = fetch(name)
        if _is_users_function(value) and name in _names_popjax_knows(cls):
            function = functools.partial(_call, UserFunction(cls, name, value))
            return functools.update_wrapper(function, value, updated=())
        return value
    base, definition = defined_in(cls, name)
    listener.looked_up(cls, name, definition)
    if base is None or is_ours(_author(definition, base)):
        return fetch(name)
    if callable(definition) or isinstance(definition, classmethod | functools.partialmethod):
        return functools.partial(_call, UserFunction(cls, name), module)
    return _call(UserFunction(cls, name, is_attribute=True), module)


def _call(function: UserFunction, /, *arguments: PyTree, **named: PyTree) -> PyTree:
    listener = _listener.get()
    if listener is None:
        return function(*arguments, **named)
    with listening(None):
        listener.calling(function, arguments, named)
        return function(*arguments, **named)


def defined_in(cls: type, name: str) -> tuple[type | None, object]:
    """The base of `cls` that defines `name`, and the definition; None for both if none does."""
    for base in cls.__mro__:
        if name in vars(base):
            return base, vars(base)[name]
    return None, None


def _author(definition: object, base: type) -> object:
    """The function behind a method or property, or else the class that holds the attribute."""
    function = definition.fget if isinstance(definition, property) else definition
    function = getattr(function, "__func__", function)
    return function if isinstance(function, types.FunctionType) else base


def is_ours(function_or_class: object) -> bool:
    """Whether popjax, or Equinox beneath it, defined this."""
    module = getattr(function_or_class, "__module__", None) or ""
    return module.partition(".")[0] in ("popjax", "equinox")


def _is_users_function(value: object) -> bool:
    if not callable(value) or isinstance(value, eqx.Module | type):
        return False
    # A closure of popjax's may hold a function of the user's.
    return not (isinstance(value, types.FunctionType) and is_ours(value) and not value.__closure__)


@functools.lru_cache(maxsize=256)
def _names_popjax_knows(cls: type) -> frozenset[str]:
    ours = filter(is_ours, cls.__mro__)
    return frozenset(name for c in ours for name in (*vars(c), *inspect.get_annotations(c)))


class UserCode(NamedTuple):
    """What a model or measure holds of the user's code."""

    present: bool
    #: Whether popjax might call some of it without a listener's seeing that.
    unwatched: bool


def user_code_in(tree: object) -> UserCode:
    """Look through the fields of `tree`, options included."""
    found = list(_watched_pieces(tree))
    return UserCode(bool(found), not all(found))


def _watched_pieces(node: object) -> Iterator[bool]:
    cls: type = type(node)
    if isinstance(node, Mapping | tuple | list):
        for item in node.values() if isinstance(node, Mapping) else node:
            yield from _watched_pieces(item)
    elif isinstance(node, Watched):
        if not is_ours(cls):
            # Python looks for `__call__` on the class alone.
            yield not callable(node) or is_ours(defined_in(cls, "__call__")[0])
        for name in vars(node).keys() & _names_popjax_knows(cls):
            value = vars(node)[name]
            yield from [True] if _is_users_function(value) else _watched_pieces(value)
    elif dataclasses.is_dataclass(cls):
        if not is_ours(cls):
            yield False
        for field in dataclasses.fields(cls):
            yield from _watched_pieces(getattr(node, field.name, None))
    elif _is_users_function(node):
        yield False
