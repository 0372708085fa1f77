"""What `predict` is compared with. Run as `python bench/peers.py NAME ...`."""

import os
import sys
from pathlib import Path


def read_bytes(*files: str) -> None:
    """A plain `read()` of each file, into one small buffer."""
    buffer = bytearray(1 << 20)
    for name in files:
        with Path(name).open("rb", buffering=0) as file:
            while file.readinto(buffer):
                pass


def network(weights: str, scene: str, output: str) -> None:
    """A linear classifier or an MLP in NumPy, on a memory-mapped ENVI file of int16 in BIP."""
    import numpy as np

    arrays = [*np.load(weights).values()]
    pixels = np.memmap(scene, np.int16, "r").reshape(-1, len(arrays[0]))
    with Path(output).open("wb") as file:
        for start in range(0, len(pixels), 8192):
            values = pixels[start : start + 8192].astype(np.float32) @ arrays[0] + arrays[1]
            for matrix, bias in zip(arrays[2::2], arrays[3::2], strict=True):
                values = np.maximum(values, 0) @ matrix + bias
            file.write(values.argmax(axis=1).astype(np.uint8))


def linear_by_blocks(weights: str, scene: str, output: str) -> None:
    """A linear classifier in NumPy. Two threads each read blocks through rasterio, and classify."""
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # More would only compete with the two.
    from concurrent.futures import ThreadPoolExecutor

    import numpy as np
    import rasterio

    matrix, bias = np.load(weights).values()
    with rasterio.open(scene) as dataset:
        windows = [window for _, window in dataset.block_windows(1)]
        labels = np.memmap(output, np.uint8, "w+", shape=dataset.shape)

    def classify(thread: int) -> None:
        with rasterio.open(scene) as dataset:
            for window in windows[thread::2]:
                cube, target = dataset.read(window=window), labels[window.toslices()]
                for top in range(0, len(target), 16):  # So many rows stay in the cache.
                    pixels = cube[:, top : top + 16].astype(np.float32).reshape(len(cube), -1)
                    classes = (pixels.T @ matrix + bias).argmax(axis=1)
                    target[top : top + 16] = classes.reshape(-1, window.width)

    with rasterio.Env(GDAL_CACHEMAX=64_000_000), ThreadPoolExecutor(2) as pool:
        list(pool.map(classify, range(2)))


def read(*scenes: str) -> None:
    """Merely read every pixel once: tile by tile, or 16 strips at a time."""
    import rasterio

    for scene in scenes:
        with rasterio.Env(GDAL_CACHEMAX=64_000_000), rasterio.open(scene) as dataset:
            rows, columns = dataset.block_shapes[0]
            rows = rows if dataset.profile["tiled"] else max(rows, 16)
            for top in range(0, dataset.height, rows):
                for left in range(0, dataset.width, columns):
                    dataset.read(window=((top, top + rows), (left, left + columns)))


def trees(model: str, scene: str, output: str) -> None:
    """Classify block by block with trained trees, from scikit-learn or XGBoost."""
    import joblib
    import rasterio

    classifier = joblib.load(model)
    with rasterio.Env(GDAL_CACHEMAX=64_000_000), rasterio.open(scene) as source:
        profile = {**source.profile, "count": 1, "dtype": "uint8", "compress": "deflate"}
        with rasterio.open(Path(output), "w", **profile) as target:
            for _, window in source.block_windows(1):
                cube = source.read(window=window)
                labels = classifier.predict(cube.reshape(len(cube), -1).T)
                target.write(labels.reshape(1, *cube.shape[1:]), window=window)


if __name__ == "__main__":
    peers = read_bytes, network, linear_by_blocks, read, trees
    {each.__name__: each for each in peers}[sys.argv[1]](*sys.argv[2:])
