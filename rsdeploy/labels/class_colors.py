"""Colours that suit the names of classes."""

import math
import re
from collections.abc import Mapping

from rsdeploy_runtime.core import default_color

_REDS = "#c8372d #e8877a #87231f #f2b8b0 #d9604a"
# English words, and shades for several classes of one kind. Of two kinds, the earlier counts.
_KINDS = (
    ("shadow|shade|burnt|burned|burn", "#3b3547 #5d4e5e"),
    ("wetland|marsh|swamp|bog|mangrove|reed", "#4fa89b #84c9bd #2f7d78"),
    ("snow|ice|glacier|cloud", "#dcebf2 #b8cdd9"),
    (
        "water|lake|river|sea|ocean|pond|reservoir|flood|flooded",
        "#2f72c4 #74b0e6 #1b4687 #2aa3d4 #5b63d6",
    ),
    (
        "road|street|highway|pavement|asphalt|sidewalk|parking|rail|railway",
        "#73767c #b3b5b9 #484b50",
    ),
    (
        "built|builtup|building|roof|settlement|developed|impervious|house",
        _REDS,
    ),
    (
        "bare|baresoil|barren|soil|sand|dirt|rock|desert|cleared|clearing|deforestation|deforested",
        "#c4a070 #8f6c45 #e3d0a8",
    ),
    ("shrub|shrubland|scrub|bush|heath", "#8f9440 #b9b56b"),
    (
        "grass|grassland|pasture|meadow|lawn|herbaceous|savanna",
        "#a5d166 #6fb23f #d3e8a0 #c2d93a #8fe08f",
    ),
    (
        "forest|tree|wood|woodland|conifer|coniferous|deciduous",
        "#1e6b34 #4b9655 #123f26 #7dbb8a #4f6b1e #1f8a70 #2fb04a #5b7d66",
    ),
    ("crop|cropland|agriculture|agricultural|arable|farmland", "#e9c93f #dc9a2e #f4e58f"),
    ("urban|residential|commercial|industrial|artificial", _REDS),  # But an urban forest is green.
)
# For other names: none that a reader would take for forest or water.
_OTHERS = (
    "#e6932e #8e5fb5 #ecd04a #e58bb8 #8a5a2b #3fb8af #b02a78 #c9b8ea #f5c9a0 #4d2d73 #a89a2c "
    "#9aa5ad #f2685a #6b1f35"
)
_NEAR = 45


def fitting_colors(names: Mapping[int, str], given: Mapping[int, str]) -> dict[int, str]:
    """A colour for each class: the given one, or one for its name, or one unlike those."""
    colors = dict(given)
    for number, name in names.items():
        if number not in colors and (shades := _shades(name)):
            taken = set(colors.values())
            if free := next((shade for shade in shades if shade not in taken), None):
                colors[number] = free
    spare = (c for c in _OTHERS.split() if all(_distance(c, d) > _NEAR for d in colors.values()))
    is_named = any(name != f"class {number}" for number, name in names.items())
    for number in sorted(names.keys() - colors.keys()):
        colors[number] = (next(spare, "") if is_named else "") or default_color(number)
    return colors


def _shades(name: str) -> list[str]:
    plain = re.sub(r"[\W_]+", " ", name.casefold()).replace("low vegetation", "grass")
    if re.search(r"\b(non|not|no)\b", plain):
        return []
    kinds = (shades for words, shades in _KINDS if re.search(rf"\b({words})(e?s)?\b", plain))
    return next(kinds, "").split()


def _distance(first: str, second: str) -> float:
    return math.dist(bytes.fromhex(first[1:]), bytes.fromhex(second[1:]))
