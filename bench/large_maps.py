"""`predict --min-area` and `polygons` on 100 million pixels, within the default budget.

Run `python -m bench.large_maps`. The scene is the Amazon one, mirrored over and over. Words such
as `polygons`, `sieve` or `predict` run only those parts. The exit status is 1 if one fails.
"""

import os
import sys
import tempfile
from pathlib import Path

import numpy as np
import pyogrio
from rasterio.features import sieve
from skimage.measure import label

import rsdeploy
from bench.data import bands_of, data_folder
from bench.runs import missed, print_header, print_row, run_timed, trained
from rsdeploy.maps import merge_small
from rsdeploy_runtime.core import Array, Window
from rsdeploy_runtime.io import open_quietly
from rsdeploy_runtime.pipeline import DEFAULT_BUDGET

SIDE, MIN_AREA, MIN_PIXELS = 10_000, "0.5ha", 6


def enlarged(small: Path, large: Path) -> Path:
    """A file's pixels, mirrored out to `SIDE`."""
    with open_quietly(small) as dataset:
        bands, profile = dataset.read(), dataset.profile
    rows, columns = (np.pad(np.arange(n), (0, SIDE - n), "symmetric") for n in bands.shape[1:])
    profile.update(height=SIDE, width=SIDE, tiled=True, blockxsize=256, blockysize=256)
    with open_quietly(large, "w", **profile | {"compress": None}) as dataset:
        for window in Window(0, 0, SIDE, SIDE).split((256, SIDE)):
            dataset.write(bands[:, rows[window.slices[0]]][..., columns], window=window.ranges)
    return large


def patch_sizes(labels: Array) -> Array:
    """Of the whole map in memory, sorted."""
    return np.sort(np.bincount(label(labels, connectivity=1).ravel())[1:])


def fits(title: str, *words: object) -> bool:
    """Run a command, and print its row."""
    run = run_timed(sys.executable, "-m", "rsdeploy", *words, "--overwrite")
    print_row(title, run["seconds"], round(run["peak_memory_bytes"] / 1e6))
    return run["peak_memory_bytes"] <= DEFAULT_BUDGET


def check_polygons(path: Path) -> bool:
    """One polygon for each patch of the whole map, with its pixels."""
    sizes, output = patch_sizes(bands_of(path)[0]), path.with_suffix(".gpkg")
    is_within = fits(f"polygons, {len(sizes):,} of {path.name}", "polygons", path, "-o", output)
    (pixels,) = pyogrio.raw.read(output, columns=["pixels"], read_geometry=False)[-1]
    return is_within and np.array_equal(np.sort(pixels), sizes)


def check_sieve(path: Path) -> bool:
    """Where GDAL's sieve changes the whole map in memory, merging changes it alike."""
    labels = bands_of(path)[0]
    ours, theirs = np.empty_like(labels), sieve(labels, MIN_PIXELS)

    def write(window: Window, numbers: Array) -> None:
        ours[window.slices] = numbers

    merge_small(path, MIN_PIXELS, write, 10**11, path.name, lambda done, total: None)
    print_row(f"pixels unlike GDAL's sieve: {(ours != theirs).sum():,}", "", "")
    return bool((ours == theirs)[theirs != labels].all())


def main(parts: list[str], work: Path) -> int:
    """Print a Markdown table."""
    scene, bundle = data_folder() / "amazon/scene.tif", work / "bundle"
    if not bundle.exists():
        trained(work, hsi=scene, labels=scene.with_name("polygons.geojson"))
    rsdeploy.predict(bundle, hsi=scene, output=work / "small.tif", overwrite=True)
    plain, merged = enlarged(work / "small.tif", work / "plain.tif"), work / "merged.tif"
    print_header(["Command", "Seconds", "Peak MB"])
    targets = {}
    if "polygons" in parts:
        targets["polygons"] = check_polygons(plain)
    if "sieve" in parts:
        targets["sieve"] = check_sieve(plain)
    if "predict" in parts:
        options = "--hsi", enlarged(scene, work / "scene.tif"), "--min-area", MIN_AREA, "-o", merged
        targets["predict"] = fits(f"predict --min-area {MIN_AREA}", "predict", bundle, *options)
        targets["no small patch"] = patch_sizes(bands_of(merged)[0])[0] >= MIN_PIXELS
        targets["merged polygons"] = check_polygons(merged)
        (work / "scene.tif").unlink()
    print(f"\nMissed: {'; '.join(missed(targets)) or 'nothing'}")
    return int(bool(missed(targets)))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(os.environ.get("RSDEPLOY_BENCH_FOLDER", temporary), "large-maps")
        sys.exit(main(sys.argv[1:] or ["polygons", "sieve", "predict"], folder))
