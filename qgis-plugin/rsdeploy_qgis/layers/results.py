"""Replaces files that the project shows, and styles the layers of results."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Callable

from qgis.core import (
    QgsCategorizedSymbolRenderer,
    QgsDataProvider,
    QgsEditorWidgetSetup,
    QgsFillSymbol,
    QgsPalettedRasterRenderer,
    QgsProcessingLayerPostProcessorInterface,
    QgsRandomColorRamp,
    QgsRasterLayer,
    QgsRendererCategory,
)

from rsdeploy_qgis.layers.files import file_of
from rsdeploy_qgis.main_thread import on_main_thread
from rsdeploy_qgis.system.errors import PluginError

Style = Callable[[Any], None]

_stylers: list[Styler] = []  # Processing keeps only the C++ half of each alive.


class Styler(QgsProcessingLayerPostProcessorInterface):
    """Styles a layer when Processing has loaded it."""

    def __init__(self, style: Style) -> None:
        super().__init__()
        self._style = style
        _stylers.append(self)

    def postProcessLayer(self, layer: Any, context: Any, feedback: Any) -> None:
        self._style(layer)


def require_not_edited(layers: Sequence[Any]) -> None:
    """Refuse to replace the file of a layer that is being edited."""
    for layer in layers:
        if layer.isEditable():
            raise PluginError(
                f"The layer “{layer.name()}” is being edited, so {file_of(layer)} cannot be "
                "replaced. Stop editing it, or choose another name."
            )


@contextmanager
def released(layers: Sequence[Any], style: Style) -> Iterator[None]:
    """Have layers close their files meanwhile, and then show the new ones in this style.

    Windows cannot replace an open file. And on closing an old map, GDAL may write its old legend
    over the new one.
    """
    if not layers:
        yield
        return
    require_not_edited(layers)
    sources = [layer.source() for layer in layers]

    def point(addresses: Sequence[str]) -> None:
        for index, layer in enumerate(layers):
            options = QgsDataProvider.ProviderOptions()
            layer.setDataSource(addresses[index], layer.name(), layer.providerType(), options)

    def restyle() -> None:
        for layer in layers:
            layer.reload()
            style(layer)
            layer.triggerRepaint()

    on_main_thread(lambda: point([""] * len(layers)))
    try:
        yield
    finally:
        on_main_thread(lambda: point(sources))
    on_main_thread(restyle)


def show_legend(layer: Any) -> None:
    """Give a map the names and colours that its file has now. Other rasters keep their style."""
    if isinstance(layer, QgsRasterLayer):
        fresh = QgsRasterLayer(layer.source(), layer.name(), "gdal")
        if isinstance(fresh.renderer(), QgsPalettedRasterRenderer):
            opacity = layer.opacity()
            layer.setRenderer(fresh.renderer().clone())
            layer.setOpacity(opacity)


def colours_of(map_layer: Any) -> dict[int, Any]:
    """Return the colour in which a map's layer shows each class, if it has a legend."""
    renderer = map_layer.renderer()
    entries = renderer.classes() if isinstance(renderer, QgsPalettedRasterRenderer) else ()
    return {int(entry.value): entry.color for entry in entries}


def colour_by_class(colours: dict[int, Any], layer: Any) -> None:
    """Fill polygons by class, in these colours or else in any."""
    numbers = sorted(layer.uniqueValues(layer.fields().indexOf("class_id")))
    others = QgsRandomColorRamp()
    others.setTotalColorCount(len(numbers))
    categories = []
    for index, number in enumerate(numbers):
        symbol = QgsFillSymbol.createSimple({"outline_style": "no"})
        symbol.setColor(colours.get(number) or others.color(index / max(1, len(numbers) - 1)))
        name = next(layer.getFeatures(f"class_id = {int(number)}"))["class"]
        categories.append(QgsRendererCategory(number, symbol, str(name)))
    layer.setRenderer(QgsCategorizedSymbolRenderer("class_id", categories))


def hide_mapped_class(layer: Any) -> None:
    """Hide what the map says at each check point, which would sway whoever checks it."""
    table = layer.attributeTableConfig()
    table.update(layer.fields())
    columns = table.columns()
    for column in columns:
        if column.name.startswith("mapped_"):
            column.hidden = True
            hidden = QgsEditorWidgetSetup("Hidden", {})
            layer.setEditorWidgetSetup(layer.fields().indexOf(column.name), hidden)
    table.setColumns(columns)
    layer.setAttributeTableConfig(table)
