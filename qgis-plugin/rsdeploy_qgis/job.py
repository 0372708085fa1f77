"""One run of a command: its parameters become arguments, and its files become results."""

from __future__ import annotations

import os
import shlex
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from qgis.core import (
    QgsFeature,
    QgsProcessingContext,
    QgsProcessingFeatureSourceDefinition,
    QgsProcessingOutputLayerDefinition,
    QgsProcessingUtils,
    QgsProviderRegistry,
    QgsVectorLayer,
)

from rsdeploy_qgis.feedback import Feedback
from rsdeploy_qgis.layers.files import file_of, layers_showing
from rsdeploy_qgis.layers.rasters import raster_address
from rsdeploy_qgis.layers.results import Style, Styler, released, require_not_edited, show_legend
from rsdeploy_qgis.layers.vectors import export_shapes, without_row_number
from rsdeploy_qgis.system.drafts import Drafts, require_not_inputs
from rsdeploy_qgis.system.errors import PluginError
from rsdeploy_qgis.system.process import run_program, split_arguments

EXTRA = "EXTRA"


class Job:
    """Gathers a command line from an algorithm's parameters, runs it, and delivers its outputs.

    A method that takes a parameter's `name` adds nothing if that parameter is empty. Without an
    `option`, it adds a positional argument.

    Attributes:
        drafts: The outputs, until they are whole.
        results: What the algorithm returns.
    """

    def __init__(
        self,
        program: str,
        algorithm: Any,
        parameters: Any,
        context: Any,
        feedback: Any,
        scratch: Path,
    ) -> None:
        self._program, self._algorithm, self._parameters = program, algorithm, parameters
        self._context, self._feedback, self._scratch = context, feedback, scratch
        self._arguments: list[str] = []
        self._inputs: list[Path] = []
        self._names: dict[str, str] = {}
        self._scene_system: Any = None
        self.drafts = Drafts()
        self.results: dict[str, Any] = {}

    def value(self, kind: str, name: str) -> Any:
        """Return a parameter as `parameterAs<kind>` gives it."""
        return getattr(self._algorithm, f"parameterAs{kind}")(self._parameters, name, self._context)

    def add(self, value: object, option: str | None = None) -> None:
        """Add an argument. Joined to its option, no value can pass for another option."""
        self._arguments.append(f"{option}={value}" if option else str(value))

    def add_text(self, name: str, option: str) -> None:
        if text := self.value("String", name):
            self.add(text, option)

    def add_path(self, path: Path, option: str | None = None) -> None:
        self._inputs.append(path)
        self.add(path.absolute(), option)

    def add_raster(self, name: str, option: str | None = None) -> None:
        if (layer := self._given("Layer", name)) is not None:
            self.add_rasters([layer], option)

    def add_rasters(self, layers: Iterable[Any], option: str | None) -> None:
        for layer in layers:
            address, files = raster_address(layer, self._scratch / str(len(self._arguments)))
            self._inputs += files
            if address.startswith(str(self._scratch)):
                self._names[address] = f"“{layer.name()}”"
            if self._scene_system is None:
                self._scene_system = layer.crs()
            self.add(address, option)

    def add_shapes(self, name: str, option: str) -> None:
        if (source := self._given("Source", name)) is None:
            return
        path = self._scratch / f"{name.lower()}.gpkg"
        export_shapes(source, path, self._scene_system, self._context)
        self._names[str(path)] = f"“{source.sourceName()}”"
        given = self._parameters[name]
        if isinstance(given, QgsProcessingFeatureSourceDefinition):
            given = given.source
        layer = self._algorithm.parameterAsVectorLayer({name: given}, name, self._context)
        if layer is not None and (file := file_of(layer)):
            self._inputs.append(file)
        self.add(path, option)

    def _given(self, kind: str, name: str) -> Any:
        """Return a layer or source. One that is named but cannot be read is never passed over."""
        value = self.value(kind, name)
        if value is None and isinstance(named := self._parameters.get(name), str) and named:
            raise PluginError(f"Cannot open {named}. Check that QGIS can add it as a layer.")
        return value

    def add_output(self, name: str, option: str) -> None:
        """Have the command write a raster or a report."""
        is_raster = self._algorithm.parameterDefinition(name).type() == "rasterDestination"
        if target := self.value("OutputLayer" if is_raster else "FileOutput", name):
            self.add(self.drafts.file(Path(target).absolute()), option)
            self.results[name] = target

    def load_map(self, path: Path, title: str, name: str) -> None:
        """Have QGIS add a map that is no parameter's output to the project."""
        hint = QgsProcessingUtils.LayerHint.Raster
        details = QgsProcessingContext.LayerDetails(title, self._context.project(), name, hint)
        details.forceName = True
        self._context.addLayerToLoadOnCompletion(str(path), details)

    def run(self, command: str) -> None:
        """Run the command, and move its outputs into place."""
        self._execute(command, self.drafts.targets)
        shown = layers_showing(self._context.project(), self.drafts.targets)
        with released(shown, show_legend):
            self.drafts.deliver()
        self._style_when_loaded(show_legend, shown)

    def run_for_shapes(self, command: str, name: str, style: Style) -> None:
        """Run a command that writes shapes, and copy them to wherever the parameter says."""
        given = self._parameters.get(name)
        if isinstance(given, QgsProcessingOutputLayerDefinition):
            given = given.sink.valueAsString(self._context.expressionContext())[0]
        targets = [Path(given)] if isinstance(given, str) and _exists(given) else []
        for target in targets:
            _require_one_layer(target)
        draft = self._scratch / "shapes.gpkg"
        self._names[str(draft)] = "the shapes"
        self.add(draft, "--output")
        self._execute(command, targets)
        shown = layers_showing(self._context.project(), targets)
        with released(shown, style):
            self.results[name] = self._copy_to_sink(draft, name)
        self._style_when_loaded(style, shown)

    def _execute(self, command: str, targets: Sequence[Path]) -> None:
        extra = split_arguments(self.value("String", EXTRA))
        named = [part for word in extra for part in (word, word.rpartition("=")[2])]
        require_not_inputs(targets, [*self._inputs, *map(Path, filter(_exists, named))])
        require_not_edited(layers_showing(self._context.project(), targets))
        listener = Feedback(self._feedback, self._names | self.drafts.final_names())
        words = [self._program, command, *self._arguments, *extra]
        self._feedback.pushCommandInfo(listener.with_names(shlex.join(words)))
        try:
            run_program(words, self._scratch, listener)
        except PluginError as error:
            raise PluginError(listener.with_names(str(error))) from None

    def _copy_to_sink(self, draft: Path, name: str) -> str:
        layer = QgsVectorLayer(str(draft), name, "ogr")
        fields = without_row_number(layer.fields())
        sink, address = self._algorithm.parameterAsSink(
            self._parameters, name, self._context, fields, layer.wkbType(), layer.crs()
        )
        for feature in layer.getFeatures():
            copy = QgsFeature(fields)
            copy.setGeometry(feature.geometry())
            copy.setAttributes([feature[field] for field in fields.names()])
            if not sink.addFeature(copy):
                raise PluginError(f"Cannot write {address}: {sink.lastError()}")
        if not sink.flushBuffer():
            raise PluginError(f"Cannot write {address}: {sink.lastError()}")
        return str(address)

    def _style_when_loaded(self, style: Style, shown: Sequence[Any]) -> None:
        """Style the results that QGIS will load. Those that it shows already are not added."""
        context, files = self._context, {file_of(layer) for layer in shown}
        loading = context.layersToLoadOnCompletion()
        ours = [address for address in loading if address in self.results.values()]
        if repeated := [address for address in ours if Path(address) in files]:
            kept = {key: details for key, details in loading.items() if key not in repeated}
            context.setLayersToLoadOnCompletion(kept)
        for address in filter(context.willLoadLayerOnCompletion, ours):
            context.layerToLoadOnCompletionDetails(address).setPostProcessor(Styler(style))


def _exists(text: str) -> bool:
    return os.path.exists(text)  # noqa: PTH110 (pathlib raises on text that can be no path)


def _require_one_layer(file: Path) -> None:
    """Refuse a file of several layers, as Processing replaces a file whole."""
    if len(QgsProviderRegistry.instance().querySublayers(str(file))) > 1:
        raise PluginError(
            f"{file} holds several layers, which would be lost. Choose Save to GeoPackage, which "
            "adds one, or another name."
        )
