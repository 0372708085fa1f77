"""Everything that decides a map."""

import json
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

from rsdeploy_runtime.core import (
    InputError,
    Scalings,
    Scene,
    SensorInput,
    SensorInputs,
    Source,
    checksum,
    file_identities,
    in_trained_units,
    load_kernels,
    path_list,
    release_freed_memory,
    spell_sensor,
)
from rsdeploy_runtime.io import (
    Adaptation,
    AdaptedSource,
    DatasetPath,
    absolute_path,
    at_pixel_size,
    gdal_cache,
    open_mask,
    open_scene,
    trained_pixel_size,
)
from rsdeploy_runtime.model import Bundle

if TYPE_CHECKING:
    from rsdeploy.labels import Ground

_CACHE_FOR_PROBES, _EMPTY_CACHE = 4_000_000, 100_000
# Raise this whenever the same job would give another map, so that no map is a mix of the two.
_RULES_VERSION = 2


def hashed(values: Mapping[str, Any]) -> dict[str, str]:
    """Return a short hash of each value, as a job's identity holds them."""
    return {name: checksum(json.dumps(value).encode())[:16] for name, value in values.items()}


@dataclass(frozen=True)
class MapJob:
    """A scene and the options that decide its map, as plain values that a cluster can be sent.

    Attributes:
        mask: Where the adaptation applies.
        ground: What `--area` and `--exclude` leave; None for all.
        name: The scene's name, which pairs it with files in folders.
        probabilities: Whether tiles carry each class's probability.
        classify_all: Whether flagged cloud and unseen ground get a class too.
    """

    paths: SensorInputs
    resample: bool = False
    adaptation: str | None = None
    min_confidence: float = 0.0
    mask: str | None = None
    ground: "Ground | None" = None
    name: str = ""
    probabilities: bool = False
    scalings: Scalings = field(default_factory=dict)
    classify_all: bool = False
    min_area: str | None = None

    def with_absolute_paths(self) -> "MapJob":
        paths = {
            name: SensorInput(tuple(map(absolute_path, path_list(files))), kind)
            for name, (files, kind) in self.paths.items()
        }
        return replace(
            self,
            paths=paths,
            adaptation=self.adaptation and absolute_path(self.adaptation),
            mask=self.mask and absolute_path(self.mask),
            ground=self.ground and self.ground.with_absolute_paths(),
        )

    @contextmanager
    def open(self, bundle: Bundle) -> Iterator[Scene]:
        """Open the scene as the model sees it: adapted, and with its bands, unit and pixel size."""
        given = {name: path_list(files)[0] for name, (files, _) in self.paths.items()}
        trained, model = bundle.sensors_for(given), bundle.title
        with ExitStack() as stack:
            with gdal_cache(_CACHE_FOR_PROBES):
                options = {"keep_clouds": self.classify_all, "reads_all": not self.ground}
                scene = stack.enter_context(
                    open_scene(self.paths, trained, None, self.scalings, **options)
                )
                if self.adaptation:
                    cube = stack.enter_context(closing(self._adapted(scene, self.adaptation)))
                    scene = scene.with_sources({"hsi": cube})
                uncut = at_pixel_size(scene, trained_pixel_size(trained), model, self.resample)
                cut = self.ground.of_scene(uncut, self.name) if self.ground else uncut
                scene = stack.enter_context(closing(cut))
                scene = in_trained_units(scene, trained, model, self.resample, uncut)
            with gdal_cache(_EMPTY_CACHE):  # What the checks took must not count against the plan.
                release_freed_memory()
            for source in scene.sources.values():
                source.expect_all()
            yield scene

    def identity(self, bundle: Bundle, scene: Scene, options: Mapping[str, Any]) -> dict[str, str]:
        """Return a hash of each thing that a resumed run must keep, by a user's word for it."""
        paths = [
            (name, path) for name, (files, _) in self.paths.items() for path in path_list(files)
        ]
        paths += [("mask", self.mask)] if self.mask else []
        if self.ground:
            paths += [(name, path) for name, files in vars(self.ground).items() for path in files]
        parts = [DatasetPath.parse(path) for _, path in paths]
        values = {
            "release": _RULES_VERSION,
            "bundle": bundle.digest,
            "scene": [
                file_identities(scene.files),
                [(p.part, p.axes) for p in parts],
                [name for name, _ in paths],
            ],
            "--adaptation": file_identities(filter(None, [self.adaptation])),
            "--resample": self.resample,
            "--scale or --offset": sorted(self.scalings.items()),
            "--classify-all": self.classify_all,
            "--min-confidence": float(self.min_confidence),
            **options,
        }
        return hashed(values)

    def _adapted(self, scene: Scene, path: str) -> Source:
        if "hsi" not in scene.sources:
            raise InputError(
                f"{path} adapts a hyperspectral cube. Add {spell_sensor('hsi')}, or leave it out."
            )
        adaptation = Adaptation.load(path)
        cube = scene.sources["hsi"]
        adaptation.require_fit(cube, path)
        mask = self.mask or adaptation.stored_mask(cube, path)
        opened = open_mask(mask, cube) if mask else None
        adapted = AdaptedSource(cube, adaptation, opened, load_kernels())
        adapted.files += (path,)
        return adapted
