"""A fitted adaptation as plain arrays, and a source that is seen through one."""

import zipfile
import zlib
from dataclasses import dataclass, field, fields, replace
from pathlib import Path

import numpy as np

from rsdeploy_runtime.core import (
    KERNEL_TYPES,
    LANES,
    OTHER_UNITS,
    Array,
    Buffer,
    InputError,
    Kernels,
    PathLike,
    Samples,
    Source,
    SourceWrapper,
    Window,
    along_diagonal,
    brightness_level,
    checksum,
    nanometres,
    one_line,
    padded,
    relative_path,
    round_up,
)
from rsdeploy_runtime.io.dataset_path import DatasetPath

FORMAT_VERSION = 1
_DRIFT_NANOMETRES = 10
_DAMAGE = (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error)


def _nothing(axes: int = 2) -> Array:
    return np.empty((0,) * axes)


@dataclass(frozen=True)
class Adaptation:
    """Three steps on a spectrum: gains, curves, and the shift of its nearest node.

    Attributes:
        used: (bands), which are adapted. The others stay as they are.
        gain: (bands), the factor in full shadow.
        curves: (bands, 2 + knots): the first and last input, and outputs at even steps between.
        basis: (components, bands), the space in which nodes are near.
        nodes: (nodes, components).
        shifts: (nodes, bands).
        wavelengths: In nanometres, if the scene had any.
        mask: Nothing, if it applies to whole scenes. Else the path of the mask that it was fitted
            with, and a hash by which that scene is known.
        level: The size of that scene's values, which tells their unit; NaN if unknown.
    """

    used: Array
    gain: Array
    curves: Array = field(default_factory=_nothing)
    basis: Array = field(default_factory=_nothing)
    nodes: Array = field(default_factory=_nothing)
    shifts: Array = field(default_factory=_nothing)
    wavelengths: Array = field(default_factory=lambda: _nothing(1))
    mask: Array = field(default_factory=lambda: _nothing(1))
    level: Array = field(default_factory=lambda: np.array(np.nan))

    def fitted_to(self, source: Source, mask: PathLike | None, path: Path) -> "Adaptation":
        """Return it with what checks a later scene, and finds the mask from the file `path`."""
        wavelengths = nanometres(source.sensor)
        place = [relative_path(mask, path.parent), _fingerprint(source)] if mask else []
        return replace(
            self,
            wavelengths=np.array([] if wavelengths is None else wavelengths),
            mask=np.array(place, str),
            level=np.array(_scene_level(source)),
        )

    def save(self, path: Path) -> None:
        with path.open("wb") as file:
            np.savez(file, format_version=FORMAT_VERSION, **vars(self))

    @classmethod
    def load(cls, path: PathLike) -> "Adaptation":
        try:
            with Path(path).open("rb") as file, np.load(file, allow_pickle=False) as arrays:
                if arrays["format_version"] > FORMAT_VERSION:
                    raise InputError(
                        f"{path} has a newer format than this release reads. Upgrade rsdeploy."
                    )
                loaded = cls(*(arrays[array.name] for array in fields(cls)))
            bands, (nodes, components) = len(loaded.used), loaded.nodes.shape
            fits = loaded.gain.shape == (bands,) and len(loaded.curves) in (0, bands)
            shapes = loaded.basis.shape, loaded.shifts.shape
            fits &= loaded.level.shape == ()
            if not fits or (nodes and shapes != ((components, bands), (nodes, bands))):
                raise ValueError("its arrays do not fit together")
        except _DAMAGE as error:
            raise InputError(
                f"Cannot read {path} as an adaptation: {one_line(error)[:80]}. Make one with "
                "`rsdeploy adapt --save`."
            ) from error
        return loaded

    def require_fit(self, source: Source, name: object) -> None:
        """Refuse a scene with other bands, or in another unit."""
        seen, fitted = nanometres(source.sensor), self.wavelengths
        if source.sensor.bands != len(self.used) or (
            seen is not None and fitted.size and np.abs(seen - fitted).max() > _DRIFT_NANOMETRES
        ):
            raise InputError(
                f"{source.name} has other bands than the {len(self.used)} that {name} was fitted "
                "to. Run `rsdeploy adapt` on this scene."
            )
        if (self.curves.size or self.nodes.size) and self.level > 0:
            ratio = _scene_level(source) / float(self.level)
            if ratio > OTHER_UNITS or 0 < ratio < 1 / OTHER_UNITS:
                raise InputError(
                    f"{source.name} has values about {ratio:.3g} times those that {name} was "
                    "fitted to. State its --scale, or run `rsdeploy adapt` on this scene."
                )

    def stored_mask(self, source: Source, path: str) -> str | None:
        """Return any mask that the file `path` was fitted with. Refuse one of another scene."""
        if not self.mask.size:
            return None
        relative, fitted_on = self.mask.tolist()
        mask = str(Path(path).parent / relative)
        if fitted_on != _fingerprint(source) or not DatasetPath.parse(mask).exists:
            raise InputError(
                f"{path} adapts a shadow, and must be told where that lies in {source.name}. "
                "Pass --mask; `rsdeploy adapt` writes one."
            )
        return mask


def _fingerprint(source: Source) -> str:
    """Return a hash of the size and a few pixels, which survives a copy to the device."""
    rows, columns = source.grid.shape
    windows = along_diagonal(source.grid.window, (4, 16))
    pixels = b"".join(source.read(window, Buffer()).data.tobytes() for window in windows)
    return f"{rows}x{columns}-{checksum(pixels)[:16]}"


def _scene_level(source: Source) -> float:
    """Return the level of a few pixels along the diagonal."""
    windows = along_diagonal(source.grid.window, (1, 64))
    return brightness_level([source.read(window, Buffer()).values() for window in windows])


def read_cover(mask: Source, window: Window) -> Array:
    """Return each pixel's shadow, from 0 in the light to 1. Values over 1 count as 1."""
    values = mask.read(window, Buffer()).values()[0]
    return np.asarray(np.fmin(np.fmax(values, 0, out=values), 1, out=values))


class AdaptedSource(SourceWrapper):
    """An adapted source. It keeps its type, and so is the cube that `rsdeploy adapt` writes."""

    def __init__(
        self, source: Source, adaptation: Adaptation, mask: Source | None, kernels: Kernels
    ) -> None:
        super().__init__(source)
        self._adaptation, self._mask, self._kernels = adaptation, mask, kernels
        self.pixel_bytes += 12
        if mask is not None:
            self.files += mask.files
            self.decoded_bytes += mask.decoded_bytes
        curves = adaptation.curves.astype(np.float32)
        nodes = adaptation.nodes
        if curves.size:
            curves[:, 1] = (curves.shape[1] - 3) / np.maximum(curves[:, 1] - curves[:, 0], 1e-30)
        # A score is minus the squared distance, but for a term that all nodes share.
        keys = np.vstack([2 * nodes.T, -np.square(nodes).sum(axis=1)])
        repeated = np.arange(round_up(len(nodes), LANES)) % max(len(nodes), 1)
        self._arrays = (
            curves,
            padded(adaptation.basis),
            np.ascontiguousarray(keys[:, repeated], np.float32),
            padded(adaptation.shifts[repeated]),
        )

    def read(self, window: Window, buffer: Buffer) -> Samples:
        samples = self.source.read(window, buffer)
        cover = np.ones(window.area, "f") if self._mask is None else read_cover(self._mask, window)
        return self.apply(samples, cover) if cover.any() else samples

    def apply(self, samples: Samples, cover: Array) -> Samples:
        """Adapt the samples, in place if the kernel takes their type."""
        if samples.data.dtype not in KERNEL_TYPES:
            return self._apply_converted(samples, cover)
        used, gain = self._adaptation.used, self._adaptation.gain
        with np.errstate(over="ignore"):
            per_band = [used, samples.nodata, samples.scale, samples.offset, 1 / gain]
            table = padded(np.array(per_band))
        self._kernels.adapt(samples.data, cover, table, *self._arrays)
        return samples

    def _apply_converted(self, samples: Samples, cover: Array) -> Samples:
        for start in range(0, len(cover), 4096):
            places = start + np.flatnonzero(cover[start : start + 4096])
            with np.errstate(over="ignore"):
                before = np.ascontiguousarray(samples.data[:, places], np.float32)
            if not places.size:
                continue
            after = self.apply(replace(samples, data=before.copy()), cover[places]).data
            is_changed = (after != before) & ~np.isnan(after)
            wide = after.astype(np.float64)
            if samples.data.dtype.kind != "f":
                limits = np.iinfo(samples.data.dtype)
                wide = wide.round().clip(limits.min, limits.max)
            samples.data[:, places] = np.where(is_changed, wide, samples.data[:, places])
        return samples

    def close(self) -> None:
        super().close()
        if self._mask is not None:
            self._mask.close()
