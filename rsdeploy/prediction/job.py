"""Everything that decides a map."""

import json
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from rsdeploy_runtime._native import Kernels
from rsdeploy_runtime.arrays import Buffer
from rsdeploy_runtime.backends.base import chosen_variant
from rsdeploy_runtime.bundle.folder import Bundle, checksum
from rsdeploy_runtime.errors import InputError
from rsdeploy_runtime.outputs import file_identities
from rsdeploy_runtime.readers.addresses import Address, absolute
from rsdeploy_runtime.readers.opening import open_mask, open_scene
from rsdeploy_runtime.scenes.adaptation import Adaptation, Adapted
from rsdeploy_runtime.scenes.scene import Scene
from rsdeploy_runtime.scenes.sources import Source
from rsdeploy_runtime.scenes.windows import along_diagonal


@dataclass(frozen=True)
class Job:
    """Plain values, so that a cluster's workers can open the same.

    Attributes:
        paths: Of each sensor, and maybe of the adaptation's `mask`.
    """

    paths: Mapping[str, str]
    resample: bool = False
    adaptation: str | None = None
    min_confidence: float = 0.0

    def with_absolute_paths(self) -> "Job":
        paths = {name: absolute(path) for name, path in self.paths.items()}
        return replace(self, paths=paths, adaptation=self.adaptation and absolute(self.adaptation))

    @contextmanager
    def open(self, bundle: Bundle) -> Iterator[Scene]:
        """The scene as the model sees it: adapted, and with just its bands."""
        with ExitStack() as stack:
            scene = stack.enter_context(open_scene(self.paths, bundle.manifest.sensors))
            if self.adaptation:
                cube = stack.enter_context(closing(self._adapted(scene, self.adaptation)))
                scene = Scene({**scene.sources, "hsi": cube})
            for source in scene.sources.values():
                source.expect_all()
            yield scene.matched(bundle.manifest.sensors, f"the bundle {bundle.path}", self.resample)

    def identity(self, bundle: Bundle, scene: Scene, **settings: Any) -> dict[str, str]:
        """A hash for each thing that must stay the same, by what a user would call it."""
        parts = [Address.parse(path) for path in self.paths.values()]
        values = {
            "bundle": bundle.digest,
            "scene": [
                file_identities(scene.files),
                [(p.part, p.axes) for p in parts],
                list(self.paths),
            ],
            "--adaptation": file_identities(filter(None, [self.adaptation])),
            "--resample": self.resample,
            "--min-confidence": float(self.min_confidence),
            **{f"--{name}": value for name, value in settings.items()},
        }
        return {name: checksum(json.dumps(value).encode())[:16] for name, value in values.items()}

    def _adapted(self, scene: Scene, path: str) -> Source:
        if "hsi" not in scene.sources:
            raise InputError(f"{path} adapts a hyperspectral cube. Add --hsi, or leave it out.")
        adaptation = Adaptation.load(path)
        cube = scene.sources["hsi"]
        mask = self.paths.get("mask")
        adaptation.require_fit(cube, path)
        if mask is None and adaptation.mask.size:
            mask, fitted_on = adaptation.mask.tolist()
            mask = str(Path(path).parent / mask)
            if fitted_on != recognition_mark(cube) or not Address.parse(mask).exists:
                raise InputError(
                    f"{path} adapts a shadow, and must be told where that lies in {cube.name}. "
                    "Pass --mask; `rsdeploy adapt` writes one."
                )
        opened = open_mask(mask, cube) if mask else None
        adapted = Adapted(cube, adaptation, opened, Kernels(chosen_variant()))
        adapted.files += (path,)
        return adapted


def recognition_mark(source: Source) -> str:
    """A hash of the size and a few pixels, which survives a copy to the device."""
    rows, columns = source.grid.shape
    windows = along_diagonal(source.grid.window, (4, 16))
    pixels = b"".join(source.read(window, Buffer()).data.tobytes() for window in windows)
    return f"{rows}x{columns}-{checksum(pixels)[:16]}"
