"""Finds an ENVI header, parses its text into fields, and writes fields as GDAL can read them."""

import os
import re
import unicodedata
from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path

from rsdeploy_runtime.core import InputError, PathLike, decode_text
from rsdeploy_runtime.io.read_errors import reading_file

_LARGEST_HEADER = 20_000_000
_LINE_FOR_GDAL = re.compile(".{1,2000}")  # GDAL stops at a line of 10,000 bytes.
# A value is a list in braces, a word alone on the next line, or the rest of the key's line.
_FIELD = re.compile(r"^([^=\n]+)=(\s*\{[^}]*\}?|\n[^\s=]+$|[^;\n]*).*", re.MULTILINE)
_KEY_THAT_MATTERS = re.compile(
    r"^(samples|lines|bands|header offset|data type|interleave|byte order|map info|wavelength"
    r"|bbl|data ignore value|data (gain|offset) values|reflectance scale factor"
    r"|band names|class names|wavelength units|coordinate system string) ?(?=[=:{\d-])",
    re.MULTILINE | re.IGNORECASE,
)
_TYPOGRAPHY = str.maketrans(
    dict.fromkeys("\N{MINUS SIGN}\N{EN DASH}\N{NON-BREAKING HYPHEN}\N{HYPHEN}", "-")
    | dict.fromkeys("\N{ZERO WIDTH SPACE}\N{ZERO WIDTH NO-BREAK SPACE}\N{WORD JOINER}\x1a\0")
)


def header_beside(data: str) -> Path | None:
    """Return the header that GDAL would take for a file."""
    path = Path(data)
    if not os.path.isfile(data) or path.suffix.lower() == ".hdr":  # noqa: PTH113 (a long name)
        return None
    stems, suffixes = (path, path.with_suffix("")), ("hdr", "HDR", "Hdr")
    names = (Path(f"{stem}.{suffix}") for stem in stems for suffix in suffixes)
    return next((name for name in names if os.path.isfile(name)), None)  # noqa: PTH113


def read_fields(header: Path) -> Mapping[str, str]:
    """Return a header's fields, by keys like `map_info`. Another format's header has none."""
    return parse_fields(_content(header), header)


@lru_cache(maxsize=16)  # Each thread opens a file for itself.
def parse_fields(content: bytes, header: PathLike) -> Mapping[str, str]:
    """Return the fields in a header's bytes. Refuse a lost brace or equals sign."""
    text, fields = _text(content), dict[str, str]()
    if text[:4].upper() != "ENVI":
        return fields
    for key, value in _FIELD.findall(text):
        is_open = "{" in value and (value.count("{") > 1 or "}" not in value)
        if is_open and ("}" not in value or _KEY_THAT_MATTERS.search(value)):
            raise InputError(f"{header} has no closing brace for `{key.strip()}`. Add it.")
        fields["_".join(key.lower().split())] = " ".join(value.split()).strip("\"'")
    if stray := _KEY_THAT_MATTERS.search(_FIELD.sub("", text)):
        raise InputError(f"{header} has no equals sign after `{stray[1]}`. Add it.")
    return fields


def header_fault(header: Path) -> str | None:
    """Say why no reader can take a header, as the end of a sentence about it."""
    if fields := read_fields(header):
        absent = [key for key in ("samples", "lines", "bands") if not fields.get(key)]
        return f"lacks `{absent[0]}`" if absent else None
    if not (text := _text(_content(header))):
        return "is empty"
    return "does not start with a line `ENVI`" if re.search("(?im)^samples *=", text) else None


def header_for_gdal(fields: Mapping[str, str]) -> bytes:
    """Return a header with these fields. GDAL joins the lines between braces as they are."""
    lines = ["ENVI"]
    for key, value in fields.items():
        # GDAL would read 0 for a nodata value that is empty or in braces.
        if text := value.strip("{ }") if key == "data_ignore_value" else value:
            parts = _LINE_FOR_GDAL.findall(f"{key} = {text}")
            lines += parts if text.startswith("{") else parts[:1]
    return "\n".join([*lines, ""]).encode()


def _content(header: Path) -> bytes:
    with reading_file(header, OSError, fix="Check its permissions."), header.open("rb") as file:
        return file.read(_LARGEST_HEADER)


def _text(content: bytes) -> str:
    """Return the lines that are neither blank nor comments, with one space between their words."""
    text = unicodedata.normalize("NFC", decode_text(content)).translate(_TYPOGRAPHY)
    lines = (" ".join(line.split()) for line in text.splitlines())
    return "\n".join(line for line in lines if line and not line.startswith(";"))
