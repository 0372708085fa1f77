"""What `rsdeploy change` finds and what it invents, and what a large map takes.

Run `python -m bench.change [accuracy] [large] [MODEL ...]`. `accuracy` trains four models, or those
that are named, and `RSDEPLOY_BENCH_FOLDER` keeps them. The exit status is 1 if a target is missed.
"""

import os
import shutil
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

import rsdeploy
from bench.data import bands_of, data_folder, labels_of
from bench.runs import missed, print_header, print_row, run_timed, trained
from rsdeploy_runtime.core import Array, Window
from rsdeploy_runtime.io import open_quietly
from rsdeploy_runtime.pipeline import DEFAULT_BUDGET

MODELS = (  # A scene, the date that is trained on, and the seed.
    "slovenia-2015-07-11-0",
    "slovenia-2015-07-11-1",
    "slovenia-2015-08-30-0",
    "chiapas-1999-11-18-0",
)
FOREST, GRASS = 2, 3  # In both scenes.
DRAWS, CLEARINGS, SIDE, LARGE_SIDE = 10, 6, 6, 20
MOST_CHANGED, LEAST_FOUND = 0.5, 85
LARGE_MAPS = ((2_000, 4), (8_000, 4), (2_000, 33))  # The side, and the number of classes.


class Pair:
    """A model, an earlier date, and a later image of the same ground, where nothing changed."""

    def __init__(self, folder: Path) -> None:
        scene, _, rest = folder.name.partition("-")
        date, _, seed = rest.rpartition("-")
        data, self.folder = data_folder() / scene, folder
        split = "slovenia/blocks" if scene == "slovenia" else "chiapas/polygons"
        train, test = (labels_of(split, part) for part in ("train", "test"))
        classes = data / "classes.csv"
        trained(folder, hsi=data / f"{date}.tif", labels=train, classes=classes, seed=seed)
        self._earlier = data / ("2015-08-30.tif" if scene == "slovenia" else f"{date}.tif")
        self.earlier_map = self._predict(bands_of(self._earlier), "before")
        if scene == "slovenia":
            self._real_later: Path | None = data / "2015-09-09.tif"
            self.cover = np.maximum(bands_of(train)[0], bands_of(test)[0])
        else:  # Its polygons are too small to hold clearings, so its map stands in for them.
            self._real_later, self.cover = None, self.earlier_map

    def _predict(self, image: Array, name: str) -> Array:
        scene = shutil.copyfile(self._earlier, self.folder / "scene.tif")
        with open_quietly(scene, "r+") as dataset:
            dataset.write(image)
        files = {"output": self.folder / "map.tif", "probabilities": self.folder / f"{name}.tif"}
        rsdeploy.predict(self.folder / "bundle", hsi=scene, **files, overwrite=True)
        return bands_of(files["output"])[0]

    def compare(self, image: Array) -> tuple[Array, Array]:
        """Where `change` finds any in this later image, and where the two plain maps differ."""
        differs = self._predict(image, "after") != self.earlier_map
        before, after, output = (self.folder / f"{n}.tif" for n in ("before", "after", "change"))
        rsdeploy.change(before, after, output=output, overwrite=True)
        return bands_of(output)[0] > 1, differs

    def later(self, draw: int) -> Array:
        """The later image. Chiapas's is simulated: noisy, with each band's gain off by about 3%."""
        if self._real_later:
            return bands_of(self._real_later)
        image, random = bands_of(self._earlier), np.random.default_rng(draw)
        noise = 0.15 * image.std(axis=(1, 2), keepdims=True) * random.normal(size=image.shape)
        return (image * random.normal(1, 0.03, (len(image), 1, 1)) + noise).astype(image.dtype)

    def invented(self, shift: int) -> Array:
        """In % of the ground, for each draw: that called changed, and where the maps differ."""
        images = (self.later(draw) for draw in range(1 if self._real_later else DRAWS))
        moved = (np.pad(image, ((0, 0), (shift, 0), (shift, 0)), "edge") for image in images)
        rows, columns = self.cover.shape
        marked = [self.compare(image[:, :rows, :columns]) for image in moved]
        return 100 * np.mean(marked, axis=(2, 3))

    def from_july(self) -> Array:
        """As `invented`, from 11 July to 9 September, in which the meadows were mown and regrew."""
        july = bands_of(self._earlier.with_name("2015-07-11.tif"))
        self.earlier_map = self._predict(july, "before")
        shares = self.invented(0)[0]
        self.earlier_map = self._predict(bands_of(self._earlier), "before")
        return shares

    def found(self, side: int, count: int, is_whole: bool, draws: int) -> Array:
        """In % of the clearings' pixels: those found, and those where the plain maps differ."""
        random, inside = np.random.default_rng(1), []
        for draw in range(draws):
            image, is_cleared = cleared(self.later(draw), self.cover, side, count, is_whole, random)
            inside.append(np.array(self.compare(image))[:, is_cleared])
        return 100 * np.hstack(inside).mean(axis=1)


def cleared(
    image: Array, cover: Array, side: int, count: int, is_whole: bool, random: np.random.Generator
) -> tuple[Array, Array]:
    """The image with squares of grassland in its forest, and where they are.

    A square `is_whole`, copied from one place, or else made of pixels from anywhere in that class.
    """

    def corners(number: int) -> Array:
        return np.argwhere(sliding_window_view(cover == number, (side, side)).all(axis=(2, 3)))

    planted, is_cleared = image.copy(), np.zeros(cover.shape, bool)
    grass, whole = image[:, cover == GRASS], Window.at(0, 0, cover.shape)
    for corner in random.permutation(corners(FOREST)):
        square = Window.at(*corner, (side, side))
        if is_cleared.sum() == count * square.area:
            break
        if is_cleared[(square.grown(SIDE) & whole).slices].any():
            continue
        if is_whole:
            pixels = Window.at(*random.choice(corners(GRASS)), square.shape).within(image, whole)
        else:
            pixels = grass[:, random.integers(grass.shape[1], size=square.shape)]
        square.within(planted, whole)[...], is_cleared[square.slices] = pixels, True
    return planted, is_cleared


def accuracy(work: Path, models: list[str]) -> dict[str, bool]:
    """False change and found clearings, in %. In brackets is what subtracting two maps gives."""
    titles = "Called changed", "After a shift", "Worst draw", "From July"
    print_header(["Model", *titles, "6 x 6, mixed", "6 x 6, whole", "20 x 20, mixed"])
    targets = {}
    for model in models:
        pair = Pair(work / model)
        plain, shifted = (pair.invented(shift) for shift in (0, 1))
        invented = [np.median(plain, axis=0), np.median(shifted, axis=0)]
        small = [pair.found(SIDE, CLEARINGS, is_whole, DRAWS) for is_whole in (False, True)]
        found = [*small, pair.found(LARGE_SIDE, 2, False, DRAWS)]
        is_real = model.startswith("slovenia")
        invented += [None, pair.from_july()] if is_real else [plain.max(axis=0), None]
        cells = ["" if both is None else "{:.2f} ({:.1f})".format(*both) for both in invented]
        print_row(model, *cells, *("{:.0f} ({:.0f})".format(*both) for both in found))
        targets[f"{model}, called changed"] = invented[0][0] < MOST_CHANGED
        if is_real:
            targets[f"{model}, clearings"] = min(small[0][0], small[1][0]) >= LEAST_FOUND
    return targets


def write_fields(path: Path, side: int, classes: int, is_later: bool) -> Path:
    """Simulated probabilities of square fields with noise. One in 50 has changed, later."""
    fields, noise = np.random.default_rng(0), np.random.default_rng(1 + is_later)
    profile = {"driver": "GTiff", "height": side, "width": side, "count": classes}
    profile |= {"dtype": "float32", "compress": "deflate", "zlevel": 1, "predictor": 3}
    profile |= {"tiled": True, "blockxsize": 128, "blockysize": 128, "interleave": "band"}
    with open_quietly(path, "w", **profile, bigtiff="YES") as dataset:
        for window in Window(0, 0, side, side).split((512, 512)):
            cover = fields.integers(classes, size=(32, 32))
            cover = (cover + is_later * (fields.random(cover.shape) < 0.02)) % classes
            cover = cover.repeat(16, 0).repeat(16, 1)[: window.shape[0], : window.shape[1]]
            scores = noise.standard_normal((classes, *window.shape), np.float32)
            odds = np.exp(scores + 6 * (np.arange(classes)[:, None, None] == cover))
            dataset.write(odds / odds.sum(axis=0), window=window.ranges)
    return path


def large(work: Path) -> dict[str, bool]:
    """Time and memory, beside the time that merely decoding both files takes on one thread."""
    print_header(["Pixels", "Classes", "Seconds", "Seconds to read the files", "Peak MB"])
    read = (
        "import rasterio, sys\nfor file in map(rasterio.open, sys.argv[1:]):\n"
        "    for _, window in file.block_windows(): file.read(window=window)"
    )
    targets = {}
    for side, classes in LARGE_MAPS:
        dates = [write_fields(work / f"{n}.tif", side, classes, bool(n)) for n in range(2)]
        command = sys.executable, "-m", "rsdeploy", "change", *dates, "-o", work / "change.tif"
        run = run_timed(*command, "--overwrite")
        reading = run_timed(sys.executable, "-c", read, *dates)["seconds"]
        peak = run["peak_memory_bytes"]
        print_row(f"{side:,} x {side:,}", classes, run["seconds"], reading, round(peak / 1e6))
        targets[f"memory, {side} pixels wide with {classes} classes"] = peak <= DEFAULT_BUDGET
        for path in dates:
            path.unlink()
    return targets


def main(words: list[str], work: Path) -> int:
    """Print Markdown tables."""
    warnings.simplefilter("ignore", rsdeploy.RsdeployWarning)
    work.mkdir(parents=True, exist_ok=True)
    targets = {}
    if "accuracy" in words:
        targets |= accuracy(work, [word for word in words if word in MODELS] or [*MODELS])
    if "large" in words:
        targets |= large(work)
    print(f"\nMissed: {'; '.join(missed(targets)) or 'nothing'}")
    return int(bool(missed(targets)))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(os.environ.get("RSDEPLOY_BENCH_FOLDER", temporary), "change")
        sys.exit(main(sys.argv[1:] or ["accuracy", "large"], folder))
