"""Files that benchmarks write: labels, and MUUFL as int16, mirrored to any size."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from rasterio.transform import Affine

from bench.data import data_folder
from rsdeploy_runtime.core import Array, Shape, Window
from rsdeploy_runtime.io import open_quietly

SCALES = {"hsi": 10_000, "lidar": 100}


def muufl(name: str) -> Array:
    """One of MUUFL's rasters; a sensor's is scaled to int16."""
    with open_quietly(data_folder() / "muufl" / f"{name}.tif") as dataset:
        bands: Array = dataset.read()
    return (bands * SCALES[name]).round().astype(np.int16) if name in SCALES else bands


def with_bands(cube: Array, count: int) -> Array:
    """The cube with its bands repeated up to `count`: a simulated finer sensor."""
    return cube[np.arange(count) * len(cube) // count]


def write_labels(path: Path, labels: Array, grid: Path) -> Path:
    """A label raster on the grid of another file."""
    with open_quietly(grid) as dataset:
        profile = dataset.profile | {"count": 1, "dtype": "uint8", "nodata": 0}
    with open_quietly(path, "w", **profile) as target:
        target.write(labels[None])
    return path


def write_mirrored(
    path: Path, parts: Sequence[Array], shape: Shape, noise: int = 0, **layout: Any
) -> Path:
    """Stack the parts' bands and mirror them out to `shape`. An existing file is kept.

    Each sample gets up to `noise` counts more, at random.
    """
    if path.exists():
        return path
    bands, draft = np.concatenate(parts), path.with_suffix(".draft")
    rows, columns = (
        np.pad(np.arange(has), (0, wanted - has), mode="symmetric")
        for has, wanted in zip(bands.shape[1:], shape, strict=True)
    )
    profile = {"count": len(bands), "height": shape[0], "width": shape[1], "dtype": bands.dtype}
    profile |= {"crs": "EPSG:32616", "transform": Affine(1, 0, 294_000, 0, -1, 3_360_000)}
    layout = {"tiled": True, "bigtiff": "IF_SAFER", **layout}
    random = np.random.default_rng(0)
    with open_quietly(draft, "w", driver="GTiff", **profile, **layout) as dataset:
        piece = layout.get("blockysize", 256), 1024 if layout["tiled"] else shape[1]
        for window in Window.at(0, 0, shape).split(piece):
            down, across = window.slices
            cube = bands[:, rows[down]][:, :, columns[across]]
            if noise:
                cube += random.integers(0, noise, cube.shape, cube.dtype, endpoint=True)
            dataset.write(cube, window=window.ranges)
    return draft.rename(path)


def write_mosaic(path: Path, piece: Path, down: int, across: int) -> Path:
    """A VRT that repeats an int16 file. Each copy has its own name, so GDAL opens each apart."""
    with open_quietly(piece) as dataset:
        (rows, columns), count = dataset.shape, dataset.count
    size, links = f'xSize="{columns}" ySize="{rows}"', {}
    for row, column in np.ndindex(down, across):
        link = links[row, column] = path.with_name(f"{path.stem}-{row}-{column}.tif")
        link.symlink_to(piece)
    bands = (
        f'<VRTRasterBand dataType="Int16" band="{band}">'
        + "".join(
            f"<SimpleSource><SourceFilename>{link}</SourceFilename><SourceBand>{band}</SourceBand>"
            f'<SrcRect xOff="0" yOff="0" {size}/>'
            f'<DstRect xOff="{column * columns}" yOff="{row * rows}" {size}/></SimpleSource>'
            for (row, column), link in links.items()
        )
        + "</VRTRasterBand>"
        for band in range(1, count + 1)
    )
    shape = f'rasterXSize="{across * columns}" rasterYSize="{down * rows}"'
    path.write_text(f"<VRTDataset {shape}>{''.join(bands)}</VRTDataset>")
    return path


def link_at(path: Path, scene: Path, transform: Affine) -> None:
    """A link to a GeoTIFF, which a side file puts in another place. It takes no room."""
    path.symlink_to(scene)
    numbers = ", ".join(map(repr, transform.to_gdal()))
    Path(f"{path}.aux.xml").write_text(
        f"<PAMDataset><GeoTransform>{numbers}</GeoTransform></PAMDataset>"
    )
