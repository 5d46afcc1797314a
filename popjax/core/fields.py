"""`param`, and the base class of everything that has parameters or options."""

import dataclasses
import inspect
import math
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar, dataclass_transform

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from popjax.compiler.user_code import Watched
from popjax.core.errors import PopjaxError, unknown_name

_Tree = TypeVar("_Tree")


@dataclasses.dataclass(frozen=True)
class ParamInfo:
    """What `param` records about a field."""

    low: float | None = None
    high: float | None = None
    exclusive: bool = False
    description: str = ""

    @property
    def interval(self) -> str:
        """The allowed values, such as `[0, 1]` or `(0, inf)`."""
        left = "(" if self.exclusive or self.low is None else "["
        right = ")" if self.exclusive or self.high is None else "]"
        low = -math.inf if self.low is None else self.low
        high = math.inf if self.high is None else self.high
        return f"{left}{low:g}, {high:g}{right}"

    def check(self, label: str, value: object) -> None:
        """Refuse a concrete value, or any element of it, that is NaN or out of bounds."""
        if value is None or is_traced(value):
            return
        values = np.asarray(value)
        if values.dtype.kind not in "fiub":
            raise PopjaxError(f"{label} must be a number or an array of numbers, not {value!r}.")
        if np.isnan(values).any():
            raise PopjaxError(f"{label} is NaN. Give a number in {self.interval}.")
        above = np.greater if self.exclusive else np.greater_equal
        inside = (values > -np.inf if self.low is None else above(values, self.low)) & (
            values < np.inf if self.high is None else above(self.high, values)
        )
        if not inside.all():
            raise PopjaxError(
                f"{label} = {values[~inside].flat[0]:.10g} is out of bounds. "
                f"Give a value in {self.interval}."
            )


def is_traced(value: object) -> bool:
    """Whether `value` holds a number that is not known until the compiled code runs."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def as_parameter(value: PyTree) -> Any:
    """A Python float or a float64 NumPy array, so that nothing is rounded on its way in."""
    if is_traced(value):
        return jnp.asarray(value)
    try:
        values = np.asarray(value)
    except ValueError:
        raise PopjaxError(f"The rows of {value!r} differ in length. Make them equal.") from None
    if values.dtype.kind not in "fiu":
        return value  # None, or something that `ParamInfo.check` refuses by name
    return float(values) if values.ndim == 0 else values.astype(np.float64)


def param(
    default: object = dataclasses.MISSING,
    *,
    low: float | None = None,
    high: float | None = None,
    exclusive: bool = False,
    description: str = "",
) -> Any:
    """Declare a parameter: a number or array that can be swept, differentiated and fitted.

    Args:
        default: Its value when none is given. Without one the parameter is required.
        low: The least allowed value.
        high: The greatest allowed value. Infinity is allowed only where `high=math.inf`.
        exclusive: Whether `low` and `high` themselves are refused.
        description: What it means, shown by `popjax models`.
    """
    options: dict[str, Any] = {"default": default}
    if isinstance(default, list | np.ndarray | jax.Array):
        options = {"default_factory": lambda: default}
    info = ParamInfo(low, high, exclusive, description)
    return eqx.field(converter=as_parameter, metadata={"popjax": info}, **options)


def option(default: object = dataclasses.MISSING, **options: Any) -> Any:
    """Declare a field that fixes the structure of a computation, and so cannot be swept.

    Args:
        default: Its value when none is given. Without one the option is required.
        **options: Passed to `equinox.field`, such as `kw_only` or `converter`.
    """
    return eqx.field(static=True, default=default, **options)


def param_info(field: dataclasses.Field) -> ParamInfo | None:
    """What `param` recorded about `field`, if it was declared that way."""
    return field.metadata.get("popjax")


class _ArgumentError(PopjaxError, TypeError):
    pass


def check_keywords(function: Callable, given: Iterable[str], valid: Sequence[str]) -> None:
    """Refuse what a function's `**keywords` caught, unless it is `valid`."""
    own = [
        p.name for p in inspect.signature(function).parameters.values() if p.kind < p.VAR_KEYWORD
    ]
    for name in given:
        if name not in valid:
            raise _ArgumentError(unknown_name("option", name, [*own, *valid], function.__name__))


if TYPE_CHECKING:
    from equinox._module._module import _ModuleMeta
else:
    _ModuleMeta = type(eqx.Module)


@dataclass_transform(field_specifiers=(dataclasses.field, eqx.field))
class _ComponentMeta(_ModuleMeta):
    def __call__(cls, *args: object, **kwargs: object) -> Any:
        signature = inspect.signature(vars(_owner(cls, "__init__"))["__init__"])
        try:
            signature.bind(None, *args, **kwargs)
        except TypeError as error:
            names = list(signature.parameters)[1:]
            message = f"{cls.__name__}: {error}. It takes: {', '.join(names)}."
            for name in kwargs.keys() - set(names):
                message = unknown_name("parameter", name, names, cls.__name__)
            raise _ArgumentError(message) from None
        return super().__call__(*args, **kwargs)

    @property
    def __signature__(cls) -> inspect.Signature:
        signature = inspect.signature(vars(_owner(cls, "__init__"))["__init__"])
        return signature.replace(parameters=list(signature.parameters.values())[1:])


def _owner(cls: type, attribute: str) -> type:
    return next(base for base in cls.__mro__ if attribute in vars(base))


def _is_real(annotation: object) -> bool:
    """Whether a field is annotated `float`, `float | None` or as a tuple of floats."""
    text = annotation.__name__ if annotation is float else str(annotation)
    return text.startswith(("float", "tuple[float"))


class Component(Watched, metaclass=_ComponentMeta):
    """An Equinox module that checks its parameters' bounds and corrects misspelt keywords.

    A field with a plain default is a parameter if it is annotated `float`, and an option if it is
    annotated `int`, `bool` or `str`. Every leaf is then a float, as `jax.grad` requires.
    """

    _floats_are_options: ClassVar[bool] = False

    def __init_subclass__(cls, **kwargs: object) -> None:
        super().__init_subclass__(**kwargs)
        for name, annotation in inspect.get_annotations(cls).items():
            default = vars(cls).get(name, dataclasses.MISSING)
            if isinstance(default, dataclasses.Field | property):
                continue
            kind = getattr(annotation, "__name__", annotation)
            inherited = getattr(cls, "__dataclass_fields__", {}).get(name)
            if inherited and default is not dataclasses.MISSING:
                # A subclass that only changes a default keeps the bounds and description.
                if info := param_info(inherited):
                    setattr(cls, name, param(default, **vars(info)))
                    continue
                if inherited.metadata.get("static"):
                    converter = inherited.metadata.get("converter")
                    setattr(
                        cls, name, option(default, converter=converter, kw_only=inherited.kw_only)
                    )
                    continue
            if kind in ("int", "bool", "str") or (cls._floats_are_options and _is_real(annotation)):
                setattr(cls, name, option(default))
            elif kind == "float":
                setattr(cls, name, param(default))

    def __repr__(self) -> str:
        def shown(leaf: PyTree) -> PyTree:
            # The parameters of a gradient are arrays, of which Equinox shows only the type.
            plain = isinstance(leaf, jax.Array) and not leaf.ndim and not is_traced(leaf)
            return leaf.item() if plain and eqx.is_inexact_array(leaf) else leaf

        return eqx.tree_pformat(jax.tree.map(shown, self))

    def __check_init__(self) -> None:
        for field in dataclasses.fields(self):
            if info := param_info(field):
                info.check(f"{type(self).__name__}.{field.name}", getattr(self, field.name))


def as_arrays(tree: _Tree) -> _Tree:
    """`tree` with every real number as a JAX array of the precision in force."""

    def convert(leaf: PyTree) -> PyTree:
        if isinstance(leaf, float) or (
            eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating)
        ):
            return jnp.asarray(leaf, dtype=jnp.result_type(float))
        return jnp.asarray(leaf) if isinstance(leaf, np.ndarray) else leaf

    return jax.tree.map(convert, tree)
