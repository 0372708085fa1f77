"""Writes api.md from the signatures and docstrings of the public names. Run `make docs`."""

import ast
import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any, is_typeddict

import rsdeploy
import rsdeploy.results
import rsdeploy_export
import rsdeploy_runtime

_INTRODUCTION = """# Python reference

This page is made from the docstrings by `make docs`. [Python](python.md) has examples.
`PathLike` is text or a `Path`, and `Paths` is one of those or a list of them.
`Input` and `Inputs` may also be [arrays and GeoDataFrames](python.md#from-a-notebook).
"""
_WIDTH = 96


def page() -> str:
    """The whole of api.md."""
    parts = [_INTRODUCTION]
    for module in (rsdeploy, rsdeploy_runtime, rsdeploy_export):
        parts += [f"## {module.__name__}\n", _prose(module)]
        for name in module.__all__:
            if module is not rsdeploy or name.islower():  # Its errors are the runtime's.
                parts += _entry(name, getattr(module, name))
    parts += ["## rsdeploy.results\n", _prose(rsdeploy.results)]
    for name, kind in vars(rsdeploy.results).items():
        if is_typeddict(kind):
            parts += [f"### {name}\n", _prose(kind), _keys(kind)]
    return "\n".join(filter(None, parts))


def _entry(name: str, thing: Any) -> Iterator[str]:
    yield f"### {name}\n"
    if not inspect.isclass(thing):
        yield from (_signature(name, thing), _prose(thing))
        return
    if "Args:" in thing.__doc__:
        yield _signature(name, thing.__init__)
    yield _prose(thing)
    for member, value in vars(thing).items():
        if isinstance(value, property) and member[0] != "_":
            yield from (f"#### {name}.{member}\n", _prose(value))
        elif member[0] != "_" and callable(method := getattr(thing, member)) and method.__doc__:
            yield from (f"#### {name}.{member}\n", _signature(member, method), _prose(method))


def _definition(thing: Any) -> Any:
    """From the source, where types still have their short names."""
    return ast.parse(textwrap.dedent(inspect.getsource(thing))).body[0]


def _signature(name: str, function: Any) -> str:
    node = _definition(function)
    node.args.args = [each for each in node.args.args if each.arg not in ("self", "cls")]
    returned = ast.unparse(node.returns).strip("'")
    text = f"{name}({ast.unparse(node.args)})" + ("" if returned == "None" else f" -> {returned}")
    # Lines break only between parameters.
    joined = re.sub(r"(?<!,) | (?![\w]+:|\*)", "\0", text.replace("=", " = "))
    lines = textwrap.fill(joined, _WIDTH, subsequent_indent="    ", break_on_hyphens=False)
    return f"```text\n{lines.replace(chr(0), ' ')}\n```\n"


def _keys(kind: Any) -> str:
    node = _definition(kind)
    keys = [f"`{ast.unparse(line)}`" for line in node.body if isinstance(line, ast.AnnAssign)]
    keys += [f"those of `{base.id}`" for base in node.bases if base.id != "TypedDict"]
    return f"Keys: {', '.join(keys)}.\n"


def _prose(thing: Any) -> str:
    """A docstring, with its `Args:` and `Attributes:` as lists."""
    text = re.sub(r"\n {8}", " ", inspect.cleandoc(thing.__doc__ or ""))
    text = re.sub(r"^(Args|Attributes):\n", "", text, flags=re.M)
    return re.sub(r"^ {4}(\w+):", r"- `\1`:", text, flags=re.M) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(page(), encoding="utf-8")
