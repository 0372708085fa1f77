"""Gives each class a name and a colour: those of a table, or else a colour that suits its name."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence

from rsdeploy_runtime.core import LandClass, default_color

ClassTable = Mapping[int, tuple[str, str | None]]
"""A name, and maybe a colour, for each class number."""

_REDS = "#c8372d #e8877a #87231f #f2b8b0 #d9604a"
_BLUES = "#2f72c4 #74b0e6 #1b4687 #2aa3d4 #5b63d6"
_BROWNS = "#c4a070 #8f6c45 #e3d0a8"
_LIGHT_GREENS = "#a5d166 #6fb23f #d3e8a0 #c2d93a #8fe08f"
_DARK_GREENS = "#1e6b34 #4b9655 #123f26 #7dbb8a #4f6b1e #1f8a70 #2fb04a #5b7d66"
# English words, and shades for several classes of one kind. Of two kinds, the earlier counts.
_KINDS = {
    "shadow|shade|burnt|burned|burn": "#3b3547 #5d4e5e",
    "wetland|marsh|swamp|bog|mangrove|reed": "#4fa89b #84c9bd #2f7d78",
    "snow|ice|glacier|cloud": "#dcebf2 #b8cdd9",
    "water|lake|river|sea|ocean|pond|reservoir|flood|flooded": _BLUES,
    "road|street|highway|pavement|asphalt|sidewalk|parking|rail|railway": "#73767c #b3b5b9 #484b50",
    "built|builtup|building|roof|settlement|developed|impervious|house": _REDS,
    "bare|baresoil|barren|soil|sand|dirt|rock|desert": _BROWNS,
    "cleared|clearing|deforestation|deforested": _BROWNS,
    "shrub|shrubland|scrub|bush|heath": "#8f9440 #b9b56b",
    "grass|grassland|pasture|meadow|lawn|herbaceous|savanna": _LIGHT_GREENS,
    "forest|tree|wood|woodland|conifer|coniferous|deciduous": _DARK_GREENS,
    "crop|cropland|agriculture|agricultural|arable|farmland": "#e9c93f #dc9a2e #f4e58f",
    "urban|residential|commercial|industrial|artificial": _REDS,  # Last: an urban forest is green.
}
# For other names: none that a reader would take for forest or water.
_OTHERS = (
    "#e6932e #8e5fb5 #ecd04a #e58bb8 #8a5a2b #3fb8af #b02a78 #c9b8ea #f5c9a0 #4d2d73 #a89a2c "
    "#9aa5ad #f2685a #6b1f35"
)
_LEAST_DISTANCE = 45


def describe_classes(ids: Sequence[int], table: ClassTable) -> list[LandClass]:
    """Return the classes, with the table's names and colours where it has them."""
    rows = {number: table.get(number, ("", None)) for number in ids}
    names = {number: name or f"class {number}" for number, (name, _) in rows.items()}
    colors = _fitting_colors(names, {n: color for n, (_, color) in rows.items() if color})
    return [LandClass(number, name, colors[number]) for number, name in names.items()]


def _fitting_colors(names: Mapping[int, str], given: Mapping[int, str]) -> dict[int, str]:
    """Return a colour for each class: the given one, or one for its name, or one unlike those."""
    colors = dict(given)
    for number, name in names.items():
        free = [shade for shade in _shades(name) if shade not in colors.values()]
        if free and number not in colors:
            colors[number] = free[0]
    spare = (shade for shade in _OTHERS.split() if _stands_out(shade, colors.values()))
    is_named = any(name != f"class {number}" for number, name in names.items())
    for number in sorted(names.keys() - colors.keys()):
        colors[number] = (next(spare, "") if is_named else "") or default_color(number)
    return colors


def _shades(name: str) -> list[str]:
    plain = re.sub(r"[\W_]+", " ", name.casefold()).replace("low vegetation", "grass")
    if re.search(r"\b(non|not|no)\b", plain):
        return []
    kinds = (_KINDS[words] for words in _KINDS if re.search(rf"\b({words})(e?s)?\b", plain))
    return next(kinds, "").split()


def _stands_out(color: str, others: Iterable[str]) -> bool:
    rgb = bytes.fromhex(color[1:])
    return all(math.dist(rgb, bytes.fromhex(other[1:])) > _LEAST_DISTANCE for other in others)
