"""A small picture of a map and its legend, as HTML for a notebook. It needs only NumPy."""

import base64
import struct
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from rsdeploy_runtime.core.arrays import Array
from rsdeploy_runtime.core.classes import LandClass
from rsdeploy_runtime.core.in_memory.data_arrays import LabelledArray
from rsdeploy_runtime.core.in_memory.naming import is_xarray
from rsdeploy_runtime.core.windows import Shape

_PREVIEW_SIDE, _SHOWN_SIDE = 640, 420


def preview_step(shape: Sequence[int]) -> int:
    """Return how many of a map's pixels, along a side, one pixel of its preview stands for."""
    return max(1, -(-max(shape) // _PREVIEW_SIDE))


def array_html(labels: Any, classes: Sequence[LandClass]) -> str:
    """Draw a map that is an array. Of a large lazy one, only the middle is computed for that."""
    caption = "{1:,} x {0:,} pixels".format(*labels.shape)
    if getattr(labels, "chunks", None) and max(labels.shape) > _PREVIEW_SIDE:
        starts = (max(0, (side - _PREVIEW_SIDE) // 2) for side in labels.shape)
        labels = labels[tuple(slice(start, start + _PREVIEW_SIDE) for start in starts)]
        caption = f"The middle of a lazy map of {caption}. The shares are those of this part."
    reverse = LabelledArray(labels, "The map").reverse if is_xarray(labels) else ""
    step = preview_step(labels.shape)
    sampled = labels[tuple(slice(None, None, -step if a in reverse else step) for a in "rc")]
    return map_html(np.asarray(sampled), labels.shape, classes, caption)


def map_html(labels: Array, shape: Shape, classes: Sequence[LandClass], caption: str) -> str:
    """Draw `labels`, which sample a map of this shape, beside each class's share of them."""
    picture, rows = np.zeros((*labels.shape, 4), np.uint8), []
    about = "" if labels.shape == tuple(shape) else "about "
    for entry in classes:
        picture[(is_class := labels == entry.id)] = (*entry.rgb, 255)
        color = "#" + bytes(entry.rgb).hex()
        rows.append(_legend_row(color, entry.id, entry.name, about, is_class.mean()))
    if (is_clear := picture[..., 3] == 0).any():
        rows.append(_legend_row("transparent", "", "no class", about, is_clear.mean()))
    height, width = (max(1, round(_SHOWN_SIDE * side / max(shape))) for side in shape)
    png = base64.b64encode(_png(picture)).decode()
    # The two classes keep MathJax from reading dollar signs in a name as a formula.
    return (
        '<div class="tex2jax_ignore mathjax_ignore" style="display:flex;flex-wrap:wrap;gap:16px;'
        f'align-items:flex-start;margin-bottom:8px"><div><img src="data:image/png;base64,{png}" '
        f'alt="Map of the classes" width="{width}" height="{height}" '
        'style="image-rendering:pixelated;border:1px solid #888;max-width:100%;height:auto">'
        f"{text_html(caption)}</div><table>{''.join(rows)}</table></div>"
    )


def text_html(text: str) -> str:
    """Return a line of small print."""
    style = f"font-size:smaller;max-width:{_SHOWN_SIDE}px;overflow-wrap:anywhere"
    return f'<div class="tex2jax_ignore mathjax_ignore" style="{style}">{_escaped(text)}</div>'


def _legend_row(color: str, number: int | str, name: str, about: str, share: float) -> str:
    swatch = f"display:inline-block;width:1em;height:1em;border:1px solid #888;background:{color}"
    percent = "under 0.1%" if 0 < share < 0.0005 else f"{about}{share:.1%}"
    return (
        f'<tr><td><span style="{swatch}"></span></td><td style="text-align:right">{number}</td>'
        f'<td style="text-align:left">{_escaped(name)}</td>'
        f'<td style="text-align:right;white-space:nowrap">{percent}</td></tr>'
    )


def _escaped(text: str) -> str:
    import html  # Its tables would count against every memory budget.

    return html.escape(text.encode(errors="replace").decode())


def _png(picture: Array) -> bytes:
    """Encode (rows, columns, 4) bytes. Classifying arrays has neither GDAL nor Pillow."""
    height, width, _ = picture.shape
    lines = np.pad(picture.reshape(height, -1), ((0, 0), (1, 0)))  # A 0 means no filter.
    chunks = (
        b"IHDR" + struct.pack(">IIBBBBB", width, height, 8, 6, 0, 0, 0),
        b"IDAT" + zlib.compress(lines.tobytes()),
        b"IEND",
    )
    framed = (struct.pack(">I", len(c) - 4) + c + struct.pack(">I", zlib.crc32(c)) for c in chunks)
    return b"\x89PNG\r\n\x1a\n" + b"".join(framed)
