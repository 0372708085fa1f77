"""Checks of what a caller passes."""

import functools
import inspect
import math
import os
import re
import reprlib
from collections.abc import Callable, Mapping, Sequence
from numbers import Integral, Real
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, ParamSpec, TypeVar, Union, get_args, get_origin

import msgspec
from numpy.typing import ArrayLike

from rsdeploy_runtime.core.errors import InputError
from rsdeploy_runtime.core.in_memory.data_arrays import require_one_orientation
from rsdeploy_runtime.core.in_memory.naming import ArrayOrShapes, Inputs, as_paths, in_memory_among
from rsdeploy_runtime.core.paths import PathLike, Paths
from rsdeploy_runtime.core.spelling import spell_option

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")

_WANTED: dict[Any, str] = {
    ArrayOrShapes: "a path, an array, a DataArray or a GeoDataFrame",
    Sequence[PathLike]: "a path, as text or a Path, or a list of paths",
    os.PathLike[str]: "one path, as text or a Path",
    int: "a whole number",
    float: "a number",
    str: "text",
}
# These may hold paths and NumPy's numbers, which are checked as text and plain numbers.
_CONTAINERS: dict[Any, Any] = {
    Sequence[PathLike]: list[str],
    Mapping[str, Paths]: dict[str, str | list[str]],
    Mapping[str, Inputs]: dict[str, str | list[str]],
    Mapping[str, float]: dict[str, float],
}
# It stands among an annotation's choices. Older NumPy's ArrayLike is a union, and newer's an alias.
_ARRAY = get_args(ArrayLike | None)[0]
_PREFIXES = {"k": 1, "m": 2, "g": 3, "t": 4}


def checks_arguments(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Make a public function refuse an argument of another type than its annotation gives.

    Where that allows data in memory, the function gets it as `InMemory` paths.
    """
    signature = inspect.signature(function)
    takes_data = any(ArrayOrShapes in get_args(p.annotation) for p in signature.parameters.values())

    @functools.wraps(function)
    def checked(*positional: Arguments.args, **named: Arguments.kwargs) -> Returned:
        bound = signature.bind(*positional, **named)
        for name, value in bound.arguments.items():
            annotation = signature.parameters[name].annotation
            bound.arguments[name] = _checked(name, value, annotation)
        given = in_memory_among(bound.arguments) if takes_data else []
        require_one_orientation({each: each.data for each in given if not each.holds_shapes})
        return function(*bound.args, **bound.kwargs)

    return checked


def _checked(name: str, value: Any, annotation: Any) -> Any:
    choices = get_args(annotation) if get_origin(annotation) in (Union, UnionType) else [annotation]
    # Any value is true or false, and arrays are checked where they are read.
    if annotation in (bool, inspect.Parameter.empty) or _ARRAY in choices:
        return value
    if (value is None or value is False) and NoneType in choices:
        return None
    if getattr(value, "shape", None) == () and hasattr(value, "item"):
        value = value.item()  # A scalar of NumPy or PyTorch.
    if ArrayOrShapes in choices or Mapping[str, Inputs] in choices:
        value = as_paths(name, value)
    items = value if isinstance(value, list | tuple) else [value]
    has_null = any(isinstance(item, str | Path) and "\0" in str(item) for item in items)
    if has_null or not any(_is_a(value, kind) for kind in choices):
        mappings = (kind for kind in choices if get_origin(kind) is Mapping)
        wanted = next((words for kind, words in _WANTED.items() if kind in choices), None)
        wanted = wanted or ("a dictionary, as help() shows" if any(mappings) else "as help() shows")
        raise InputError(
            f"`{name}` is {' '.join(reprlib.repr(value).split())}. It must be {wanted}."
        )
    return value


def _is_a(value: Any, kind: Any) -> bool:
    if kind == ArrayOrShapes:  # Such data is a path by now.
        return False
    if kind in _CONTAINERS and not isinstance(value, get_origin(kind)):
        return False
    if kind in _CONTAINERS or kind is float or isinstance(value, str):
        value, kind = _plain(value), _CONTAINERS.get(kind, kind)
    try:
        msgspec.convert(value, kind)
    except (msgspec.ValidationError, TypeError):
        return False
    return True


def _plain(value: Any) -> Any:
    """Return a stand-in of a built-in type for paths, numbers and containers of them."""
    if isinstance(value, Mapping):
        return {_plain(key): _plain(item) for key, item in value.items()}
    if isinstance(value, str | os.PathLike):
        return ""
    if isinstance(value, Sequence):
        return [*map(_plain, value)]
    return 0.0 if isinstance(value, Real) and not isinstance(value, bool) else object()


def parse_size(size: str | float) -> int:
    """Return bytes, from a number of them or from text such as `512MB` or `1.5GiB`."""
    if not isinstance(size, str) and math.isfinite(size):
        return int(size)
    match = re.fullmatch(r"(\d{1,20}(?:\.\d+)?) *(?:([kmgt])(i?)b?|b)?", str(size).strip().lower())
    if not match:
        raise InputError(f"`{size}` is not a memory size. Write it like 512MB or 2GB.")
    base = 1024 if match[3] else 1000
    return int(float(match[1]) * base ** _PREFIXES.get(match[2], 0))


def check_counts(**options: int | None) -> None:
    """Refuse any of these options that is given, but is no count."""
    for name, value in options.items():
        if value is not None and (not isinstance(value, Integral) or value < 1):
            raise InputError(
                f"{spell_option(name)} is {value}. It must be a whole number from 1 up."
            )


def check_confidence(least: float) -> None:
    """Refuse a `min_confidence` that is no probability."""
    if not 0 <= least <= 1:
        raise InputError(f"{spell_option('min_confidence')} is {least:g}. It must be from 0 to 1.")
