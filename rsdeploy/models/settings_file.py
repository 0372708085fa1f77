"""A file of settings that replace a preset's."""

import difflib
import json
import sys
from collections.abc import Collection, Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, get_type_hints

import msgspec

from rsdeploy.models.base import ModelSizes, Recipe, require
from rsdeploy.models.registry import MODELS
from rsdeploy_runtime.core import KNOWN_SENSORS, InputError, PathLike, decode_text
from rsdeploy_runtime.io import reading_file

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

_LARGEST = 1_000_000
_PASTED = str.maketrans("\u00a0\u202f\u201c\u201d", '  ""')
_WORDS = {bool: "true or false", int: "a whole number from 0 up", float: "a number from 0 up"}


def configure(
    model: str, preset: str, path: PathLike | None, sensors: Collection[str] = ()
) -> tuple[ModelSizes, Recipe]:
    """Return the preset with the file's top-level settings, and then those in the model's table.

    `sensors` are the names that `components` may have besides the known ones.
    """
    sizes, recipe = MODELS[model].presets[preset]
    if path is None:
        return sizes, recipe
    data = _read(Path(path))
    table = data.get(model, {})
    if not isinstance(table, dict):
        raise InputError(f"{path}: `{model}` must be a table of settings. Write [{model}].")
    settings = {key: value for key, value in data.items() if key not in MODELS} | table
    types = get_type_hints(type(sizes)) | get_type_hints(Recipe)
    for key, value in settings.items():
        if key not in types:
            near = difflib.get_close_matches(key, types, 1)
            fix = f"Did you mean `{near[0]}`?" if near else f"Choose from {', '.join(types)}."
            raise InputError(f"{path}: {model} has no setting `{key}`. {fix}")
        if not _fits(value, types[key]):
            example = json.dumps((asdict(sizes) | asdict(recipe))[key])
            wanted = _WORDS.get(types[key], f"like {example}")
            raise InputError(f"{path}: `{key}` is {value!r}. It must be {wanted}.")
    settings["components"] = sizes.components | settings.get("components", {})
    sizes = replace(sizes, **{k: v for k, v in settings.items() if hasattr(sizes, k)})
    recipe = replace(recipe, **{k: v for k, v in settings.items() if hasattr(recipe, k)})
    try:
        names = [*dict.fromkeys([*KNOWN_SENSORS, *sensors])]
        require(
            sizes.components.keys() <= {*names}, "components", f"a count for {', '.join(names)}"
        )
        sizes.check(recipe)
    except ValueError as error:
        raise InputError(f"{path}: {error}") from error
    return sizes, recipe


def _read(path: Path) -> Mapping[str, Any]:
    is_json = path.suffix.lower() == ".json"
    fix = "Give a TOML file of `name = value` lines, or a .json file of one object."
    with reading_file(path, OSError, ValueError, TypeError, fix=fix):
        # What is pasted from a page or a word processor brings other spaces and quotes.
        text = "\n".join(decode_text(path.read_bytes()).splitlines()).translate(_PASTED)
        return dict(json.loads(text) if is_json else tomllib.loads(text))


def _fits(value: Any, kind: Any) -> bool:
    """Tell whether a value is of its setting's type, with every number in range."""
    try:
        msgspec.convert(value, kind)
    except msgspec.ValidationError:
        return False
    return _is_in_range(value)


def _is_in_range(value: Any) -> bool:
    if isinstance(value, dict | list):
        return all(map(_is_in_range, value.values() if isinstance(value, dict) else value))
    return isinstance(value, str) or 0 <= value <= _LARGEST
