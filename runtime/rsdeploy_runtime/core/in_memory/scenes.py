"""The arrays that a `Classifier` is given, as a scene in the units of its training."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from rsdeploy_runtime.core.fill.finding import Fill, find_fill
from rsdeploy_runtime.core.in_memory.dask_reads import for_probing
from rsdeploy_runtime.core.in_memory.data_arrays import LabelledArray, require_one_orientation
from rsdeploy_runtime.core.in_memory.naming import is_xarray
from rsdeploy_runtime.core.in_memory.sources import Cube, CubeSource
from rsdeploy_runtime.core.judging import with_conversions
from rsdeploy_runtime.core.scene import Scene
from rsdeploy_runtime.core.sensor_arguments import SensorInputs
from rsdeploy_runtime.core.sensors import OTHER, Sensor
from rsdeploy_runtime.core.sources import ArraySource, Source
from rsdeploy_runtime.core.values.conventions import Conversion
from rsdeploy_runtime.core.values.stated import Scalings


def open_arrays(arrays: SensorInputs) -> tuple[Scene, LabelledArray | None]:
    """Return a scene, and the first of its arrays that comes from xarray, if any does."""
    if not any(is_xarray(data) for data, _ in arrays.values()):
        return Scene.from_inputs(arrays), None
    require_one_orientation({f"The {name} array": data for name, (data, _) in arrays.items()})
    sources, labelled = dict[str, Source](), list[LabelledArray]()
    for name, (data, kind) in arrays.items():
        if is_xarray(data):
            labelled.append(LabelledArray(data, f"The {name} array"))
            source = labelled[-1].source()
        else:
            checked = ArraySource(data, name)
            source = CubeSource(checked.name, [Cube(checked.array)])
        source.sensor = replace(source.sensor, kind=kind or OTHER)
        sources[name] = source
    scene = Scene(sources)
    for other in labelled[1:]:
        labelled[0].require_same_pixels(other)
    return scene, labelled[0]


@dataclass(frozen=True)
class Screening:
    """What a scene's fill and units turned out to be, as values that a process can be sent."""

    fills: Mapping[str, Fill]
    scalings: Scalings
    conversions: Mapping[str, Conversion]

    @classmethod
    def of(
        cls, scene: Scene, scalings: Scalings, trained: Mapping[str, Sensor], model: str
    ) -> "Screening":
        """Judge a scene from a sample, which only its size decides, and never Dask's chunks."""
        sources = {}
        for name, source in scene.sources.items():
            source.sensor = replace(source.sensor, kind=trained[name].kind)
            sources[name] = for_probing(source)
        found = cls({name: find_fill(source) for name, source in sources.items()}, scalings, {})
        clean = found.apply(Scene(sources))
        judged = with_conversions(clean, clean.matched(trained, model), trained, model)
        return replace(found, conversions=judged.conversions)

    def apply(self, scene: Scene) -> Scene:
        """Return the scene without its fill, and ready to be `matched` to the model."""
        sources = {}
        for name, source in scene.sources.items():
            source = self.fills[name].hidden_in(source)
            sources[name] = self.scalings[name].of(source) if name in self.scalings else source
        return Scene(sources, stated=self.scalings, conversions=self.conversions)
