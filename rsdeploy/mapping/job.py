"""Everything that decides a map."""

import json
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from rsdeploy.labels import ALL_GROUND, Ground
from rsdeploy_runtime.core import (
    Buffer,
    InputError,
    Scalings,
    Scene,
    SensorInput,
    SensorInputs,
    Source,
    along_diagonal,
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
from rsdeploy_runtime.model import Bundle, checksum

_CACHE_FOR_PROBES, _EMPTY_CACHE = 4_000_000, 100_000
_RULES = 2  # Raised whenever the same job would give another map, so that none is resumed in part.


@dataclass(frozen=True)
class MapJob:
    """Plain values, so that a cluster's workers can open the same.

    Attributes:
        mask: Where the adaptation applies.
        name: The scene's, which pairs it with files in folders.
        probabilities: Whether tiles carry each class's.
        classify_all: Whether flagged cloud and unseen ground get a class too.
    """

    paths: SensorInputs
    resample: bool = False
    adaptation: str | None = None
    min_confidence: float = 0.0
    mask: str | None = None
    ground: Ground = ALL_GROUND
    name: str = ""
    probabilities: bool = False
    scalings: Scalings = field(default_factory=dict)
    classify_all: bool = False

    def with_absolute_paths(self) -> "MapJob":
        paths = {
            n: SensorInput(tuple(map(absolute_path, path_list(own))), kind)
            for n, (own, kind) in self.paths.items()
        }
        return replace(
            self,
            paths=paths,
            adaptation=self.adaptation and absolute_path(self.adaptation),
            mask=self.mask and absolute_path(self.mask),
            ground=self.ground.with_absolute_paths(),
        )

    @contextmanager
    def open(self, bundle: Bundle) -> Iterator[Scene]:
        """The scene as the model sees it: adapted, and with its bands, unit and pixel size."""
        trained, model = bundle.manifest.sensors, bundle.title
        with ExitStack() as stack:
            with gdal_cache(_CACHE_FOR_PROBES):
                options = {"keep_clouds": self.classify_all, "reads_all": not self.ground.files}
                scene = stack.enter_context(
                    open_scene(self.paths, trained, None, self.scalings, **options)
                )
                if self.adaptation:
                    cube = stack.enter_context(closing(self._adapted(scene, self.adaptation)))
                    scene = scene.with_sources({"hsi": cube})
                uncut = at_pixel_size(scene, trained_pixel_size(trained), model, self.resample)
                scene = stack.enter_context(closing(self.ground.of_scene(uncut, self.name)))
                scene = in_trained_units(scene, trained, model, self.resample, uncut)
            with gdal_cache(_EMPTY_CACHE):  # What the checks took must not count against the plan.
                release_freed_memory()
            for source in scene.sources.values():
                source.expect_all()
            yield scene

    def identity(self, bundle: Bundle, scene: Scene, **settings: Any) -> dict[str, str]:
        """A hash for each thing that must stay the same, by what a user would call it."""
        paths = [(name, path) for name, own in self.paths.items() for path in path_list(own.data)]
        paths += [("mask", self.mask)] if self.mask else []
        paths += [(name, path) for name, own in vars(self.ground).items() for path in own]
        parts = [DatasetPath.parse(path) for _, path in paths]
        values = {
            "release": _RULES,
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
            **{f"--{name}": value for name, value in settings.items()},
        }
        return {name: checksum(json.dumps(value).encode())[:16] for name, value in values.items()}

    def _adapted(self, scene: Scene, path: str) -> Source:
        if "hsi" not in scene.sources:
            raise InputError(
                f"{path} adapts a hyperspectral cube. Add {spell_sensor('hsi')}, or leave it out."
            )
        adaptation = Adaptation.load(path)
        cube = scene.sources["hsi"]
        mask = self.mask
        adaptation.require_fit(cube, path)
        if mask is None and adaptation.mask.size:
            mask, fitted_on = adaptation.mask.tolist()
            mask = str(Path(path).parent / mask)
            if fitted_on != scene_fingerprint(cube) or not DatasetPath.parse(mask).exists:
                raise InputError(
                    f"{path} adapts a shadow, and must be told where that lies in {cube.name}. "
                    "Pass --mask; `rsdeploy adapt` writes one."
                )
        opened = open_mask(mask, cube) if mask else None
        adapted = AdaptedSource(cube, adaptation, opened, load_kernels())
        adapted.files += (path,)
        return adapted


def scene_fingerprint(source: Source) -> str:
    """A hash of the size and a few pixels, which survives a copy to the device."""
    rows, columns = source.grid.shape
    windows = along_diagonal(source.grid.window, (4, 16))
    pixels = b"".join(source.read(window, Buffer()).data.tobytes() for window in windows)
    return f"{rows}x{columns}-{checksum(pixels)[:16]}"
