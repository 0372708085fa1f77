"""A picture of a small scene beside its maps."""

from collections.abc import Mapping, Sequence

from PIL import Image, ImageDraw, ImageFont

from rsdeploy_runtime.core import Array, LandClass

_PANEL, _GAP, _LINE, _LEGEND = 435, 16, 26, 220


def draw(panels: Mapping[str, Array], classes: Sequence[LandClass], credit: str) -> Image.Image:
    """Draw titled RGBA images of one size side by side, with a legend and a line of credit."""
    rows, columns, _ = next(iter(panels.values())).shape
    size, top = (_PANEL, round(_PANEL * rows / columns)), _GAP + _LINE
    legend = _GAP + len(panels) * (_PANEL + _GAP)
    bottom = top + max(size[1], len(classes) * _LINE)
    picture = Image.new("RGB", (legend + _LEGEND, bottom + _LINE + _GAP), "white")
    pen, font = ImageDraw.Draw(picture), ImageFont.load_default(16)
    for index, (title, image) in enumerate(panels.items()):
        left = _GAP + index * (_PANEL + _GAP)
        pen.text((left, _GAP), title, "black", font)
        picture.paste(
            Image.fromarray(image[..., :3]).resize(size, Image.Resampling.NEAREST), (left, top)
        )
    for index, entry in enumerate(classes):
        line = top + index * _LINE
        pen.rectangle((legend, line, legend + 18, line + 18), entry.rgb)
        pen.text((legend + _LINE, line), entry.name, "black", font)
    pen.text((_GAP, bottom + _GAP // 2), credit, "dimgray", font)
    return picture
