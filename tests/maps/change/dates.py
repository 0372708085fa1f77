"""Simulated probabilities of two dates, whose true covers are known."""

from pathlib import Path

import numpy as np
from rasterio.crs import CRS
from scipy import ndimage

import rsdeploy
from rsdeploy_runtime.core import Grid, LandClass, Tile
from rsdeploy_runtime.io import write_map
from tests import simulated

COVERS = ("forest", "grassland", "water", "urban")
FOREST, GRASS, WATER, URBAN = range(4)


def fields(shape, covers=4, seed=0, size=6):
    """Each pixel's cover, in rounded patches."""
    noise = np.random.default_rng(seed).normal(size=(covers, *shape))
    return ndimage.gaussian_filter(noise, (0, size, size)).argmax(axis=0)


def probabilities(cover, covers=4, lead=5.0, noise=0.0, seed=0):
    """The true cover's score has this `lead`. Noise comes in specks of a few pixels."""
    specks = np.random.default_rng(seed).normal(size=(covers, *cover.shape))
    specks = ndimage.gaussian_filter(specks, (0, 0.7, 0.7))
    odds = np.exp(
        lead * (np.arange(covers)[:, None, None] == cover) + noise * specks / specks.std()
    )
    return (odds / odds.sum(axis=0)).astype(np.float32)


def write_date(path, shares, names=COVERS, ids=None, familiarity=1, **place):
    """As `predict --probabilities` writes them. Shares of 0 are ground that was not seen."""
    place = {"crs": simulated.CRS, "transform": simulated.TRANSFORM} | place
    crs = place["crs"] and CRS.from_user_input(place["crs"])
    grid = Grid(shares.shape[1:], crs, place["transform"])
    ids = ids or range(1, len(names) + 1)
    classes = [LandClass(n, name, f"#{n:02x}60a0") for n, name in zip(ids, names, strict=True)]
    files = Path(f"map-of-{path}"), None
    with write_map(*files, grid, (128, 128), classes, probabilities_path=Path(path)) as write:
        labels = np.uint8(ids)[shares.argmax(axis=0)]
        confidence = np.float32(shares.max(axis=0) * familiarity)
        write(Tile(grid.window, labels, confidence, probabilities=shares))
    return path


def changed(before="a.tif", after="b.tif", **options):
    """The result, and each pixel's class name, which is empty where it has none."""
    result = rsdeploy.change(before, after, output="change.tif", overwrite=True, **options)
    legend = {entry["id"]: entry["name"] for entry in rsdeploy.inspect("change.tif")["classes"]}
    names = np.array([legend.get(number, "") for number in range(max(legend) + 1)])
    return result, names[simulated.read_band("change.tif")]


def true_names(before, after, names=COVERS):
    table = [["unchanged" if a == b else f"{a} to {b}" for b in names] for a in names]
    return np.array(table)[before, after]
