"""Seeded, simulated, georeferenced scenes with any of the three sensors."""

from dataclasses import dataclass

import numpy as np
import rasterio
from rasterio.transform import Affine
from scipy import ndimage

CLASS_IDS = (1, 2, 5, 9)
BANDS = {"hsi": 24, "lidar": 2, "sar": 2}
CRS = "EPSG:32616"
TRANSFORM = Affine(2, 0, 500_000, 0, -2, 3_360_000)


@dataclass
class SimulatedScene:
    sensors: dict
    truth: np.ndarray

    def some_labels(self, share=0.1, seed=0):
        return self.truth * (np.random.default_rng(seed).random(self.truth.shape) < share)

    def write(self, folder, **profile):
        """Write each sensor, and return the paths by sensor."""
        folder.mkdir(exist_ok=True)
        return {
            name: write_raster(folder / f"{name}.tif", bands, **profile)
            for name, bands in self.sensors.items()
        }


def simulate(shape=(96, 112), sensors=("hsi", "lidar"), seed=0, noise=1.0):
    """Patches of four classes. The seed moves the patches; a class always looks the same."""
    random, looks = np.random.default_rng(seed), np.random.default_rng(1234)
    fields = ndimage.gaussian_filter(random.normal(size=(len(CLASS_IDS), *shape)), (0, 6, 6))
    index = fields.argmax(axis=0)

    def normal(bands):
        return noise * random.normal(size=(bands, *shape))

    spectra = 3000 + 90 * looks.normal(size=(BANDS["hsi"], len(CLASS_IDS))).cumsum(axis=0)
    light = 1 + 0.03 * normal(1)
    heights = np.array([[0, 9, 1, 4], [40, 20, 90, 60]])
    backscatter = np.array([[0.02, 0.5, 0.1, 1.5], [0.01, 0.05, 0.2, 0.6]])
    speckle = random.gamma(4, 1 / 4, (BANDS["sar"], *shape))
    made = {
        "hsi": (spectra[:, index] * light + 250 * normal(BANDS["hsi"])).astype(np.int16),
        "lidar": (heights[:, index] + [[[2]], [[15]]] * normal(2)).astype(np.float32),
        "sar": (backscatter[:, index] * speckle).astype(np.float32),
    }
    return SimulatedScene({name: made[name] for name in sensors}, np.uint8(CLASS_IDS)[index])


def write_raster(path, bands, **profile):
    bands = bands if bands.ndim == 3 else bands[None]
    count, height, width = bands.shape
    profile = {"driver": "GTiff", "crs": CRS, "transform": TRANSFORM, **profile}
    with rasterio.open(
        path, "w", count=count, height=height, width=width, dtype=bands.dtype, **profile
    ) as dataset:
        dataset.write(bands)
    return path


def read_band(path):
    with rasterio.open(path) as dataset:
        return dataset.read(1)
