"""Brings a scene to the size of pixel that a model was trained on."""

import math
from collections.abc import Mapping

from rasterio.transform import Affine

from rsdeploy_runtime.core import Grid, InputError, Scene, Sensor, spell_option, warn
from rsdeploy_runtime.io.georeferencing import pixel_area
from rsdeploy_runtime.io.transforms.warp import WarpedSource

_OTHER_SIZE = 1.5  # Flying height and latitude change the side of a pixel by less than this factor.
_MOST_ENLARGEMENT = 8


def pixel_size(grid: Grid) -> float | None:
    """Return the side of a square with a pixel's area, in metres, if the grid tells it."""
    area = pixel_area(grid)
    return float(f"{math.sqrt(area):.4g}") if area else None


def trained_pixel_size(sensors: Mapping[str, Sensor]) -> float | None:
    """Return the pixel size of the first sensor, on whose grid a model reads all."""
    return next(iter(sensors.values())).pixel_size


def at_pixel_size(scene: Scene, size: float | None, model: str, resample: bool) -> Scene:
    """Return the scene with pixels of about this size, which `model` takes.

    Finer pixels are averaged. Coarser ones lack detail, and are interpolated only on request.
    """
    grid = scene.grid
    actual = pixel_size(grid) if size else None
    if not size or not actual or 1 / _OTHER_SIZE < size / actual < _OTHER_SIZE:
        return scene
    cause = f"{scene.name} has a pixel size of {actual:.3g} m, but {model} is for {size:.3g} m"
    if not grid.transform or actual > _MOST_ENLARGEMENT * size:
        raise InputError(f"{cause}. Check its georeferencing, or train on pixels of its size.")
    if actual > size and not resample:
        raise InputError(
            f"{cause}. Train on pixels of its size, or pass {spell_option('resample')} to "
            "interpolate it, which cannot restore the detail."
        )
    factor = _snapped(size / actual) if size > actual else 1 / _snapped(actual / size)
    rows, columns = (max(1, round(side / factor)) for side in grid.shape)
    a, b, x, d, e, y = grid.transform[:6]
    transform = Affine(a * factor, b * factor, x, d * factor, e * factor, y)
    new = Grid((rows, columns), grid.crs, transform)
    method = "averaged" if size > actual else "interpolated"
    warn(f"{cause}. It was {method} to {actual * factor:.3g} m.")
    return scene.with_sources(
        {name: WarpedSource(source, new) for name, source in scene.sources.items()},
        [WarpedSource(layer, new, is_classes=True) for layer in scene.clouds],
    )


def _snapped(factor: float) -> float:
    """Round a factor to a whole number if one is near, which keeps the pixels' edges."""
    return round(factor) if abs(factor / round(factor) - 1) < 0.1 else factor
