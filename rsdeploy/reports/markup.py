"""HTML in which every plain string is text. A page has no script, and asks for no other file."""

import base64
import html
import warnings
from collections.abc import Iterable, Sequence

from rasterio.io import MemoryFile

from rsdeploy_runtime.arrays import Array

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body{font:15px/1.5 system-ui,sans-serif;color:#1c2430;max-width:1180px;margin:2em auto;
padding:0 1.2em}
h1{font-size:1.6em;margin:0;overflow-wrap:anywhere}h2{font-size:1.15em;margin:2em 0 .6em}
h3{font-size:1em;margin:1em 0 .3em;overflow-wrap:anywhere}
p,figcaption,dt{color:#566070}p{max-width:52em}
.cards{display:flex;flex-wrap:wrap;gap:.7em;margin:1.2em 0}
.cards div{background:#f2f5f8;border-radius:6px;padding:.6em 1em}
dd{margin:0;font-size:1.35em;font-weight:600}dt{font-size:.85em}
.row{display:flex;flex-wrap:wrap;gap:1em}figure{flex:1 1 260px;max-width:560px;margin:0}
img{width:100%;max-height:640px;object-fit:contain;object-position:left top;
image-rendering:pixelated}
.scroll{overflow-x:auto}table{border-collapse:collapse;font-variant-numeric:tabular-nums}
th,td{padding:.22em .7em;text-align:right;border-bottom:1px solid #e1e6ec;white-space:nowrap}
th:first-child,td:first-child,.words td,.words th{text-align:left;white-space:normal}
.matrix{font-size:.9em}.matrix tr>:first-child{min-width:13em}
.matrix tr>:nth-child(n+5){padding:.2em .4em}
.warnings{background:#fff6e0;border-left:4px solid #e0a020;padding:.6em 1em .6em 2em;
overflow-wrap:anywhere}
.legend span{display:inline-block;margin-right:1.1em}
i{display:inline-block;width:.85em;height:.85em;margin-right:.4em;border-radius:2px}
b.bar{display:block;height:.8em;background:#3d6fa3}b.ramp{display:inline-block;width:7em;height:.8em}
@media print{*{print-color-adjust:exact}figure,table{break-inside:avoid}}
"""


class Html(str):
    """Markup, as opposed to text."""


def join(parts: Iterable[str]) -> Html:
    """The parts in turn, with text escaped."""
    return Html("".join(part if isinstance(part, Html) else html.escape(part) for part in parts))


def tag(name: str, *children: str, **attributes: str) -> Html:
    """An element. `kind` is its class."""
    pairs = "".join(
        f' {key.replace("kind", "class")}="{html.escape(v)}"' for key, v in attributes.items()
    )
    return Html(f"<{name}{pairs}>" + ("" if name == "img" else f"{join(children)}</{name}>"))


def page(generator: str, title: str, body: Iterable[str]) -> str:
    """The whole document."""
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        f'<meta name="generator" content="{generator}">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        '<meta name="viewport" content="width=device-width"><link rel="icon" href="data:,">'
        f"{tag('title', title)}<style>{_STYLE}</style></head>\n"
        f"<body>{tag('h1', title)}{join(body)}</body></html>\n"
    )


def cards(figures: Iterable[tuple[str, str]]) -> Html:
    """A few large figures, each with its name."""
    return tag(
        "dl",
        *(tag("div", tag("dt", name), tag("dd", value)) for name, value in figures),
        kind="cards",
    )


def table(titles: Sequence[str], rows: Iterable[Sequence[str]], kind: str = "") -> Html:
    """A cell that is a `td` already stays as it is."""

    def cell(content: str) -> Html:
        return (
            content
            if isinstance(content, Html) and content.startswith("<td")
            else tag("td", content)
        )

    lines = [
        tag("tr", *(tag("th", t) for t in titles)),
        *(tag("tr", *map(cell, row)) for row in rows),
    ]
    return tag("div", tag("table", *lines, kind=kind), kind="scroll")


def bar(share: float) -> Html:
    """A length from 0 to 1."""
    return tag("b", kind="bar", style=f"width:{12 * share:.2f}em")


def swatch(rgb: Sequence[int], text: str) -> Html:
    """A colour and its name."""
    return tag("span", tag("i", style=f"background:#{bytes(rgb).hex()}"), text)


def figure(image: Array, name: str, *caption: str) -> Html:
    """(rows, columns, 4) bytes as an embedded PNG."""
    rows, columns, _ = image.shape
    with warnings.catch_warnings(), MemoryFile() as file:
        warnings.simplefilter("ignore")  # That it has no georeferencing.
        with file.open(driver="PNG", height=rows, width=columns, count=4, dtype="uint8") as png:
            png.write(image.transpose(2, 0, 1))
        source = f"data:image/png;base64,{base64.b64encode(file.read()).decode()}"
    return tag("figure", tag("img", src=source, alt=name), tag("figcaption", name, *caption))
