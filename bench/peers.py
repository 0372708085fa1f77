"""What `predict` is compared with. Run as `python bench/peers.py read|forest ...`."""

import sys
from pathlib import Path

import rasterio


def read(*scenes: str) -> None:
    """Merely read every pixel once: tile by tile, or 16 strips at a time."""
    for scene in scenes:
        with rasterio.Env(GDAL_CACHEMAX=64_000_000), rasterio.open(scene) as dataset:
            rows, columns = dataset.block_shapes[0]
            rows = rows if dataset.profile["tiled"] else max(rows, 16)
            for top in range(0, dataset.height, rows):
                for left in range(0, dataset.width, columns):
                    dataset.read(window=((top, top + rows), (left, left + columns)))


def forest(model: str, scene: str, output: str) -> None:
    """Classify block by block with a trained scikit-learn random forest."""
    import joblib

    classifier = joblib.load(model)
    with rasterio.Env(GDAL_CACHEMAX=64_000_000), rasterio.open(scene) as source:
        profile = {**source.profile, "count": 1, "dtype": "uint8", "compress": "deflate"}
        with rasterio.open(Path(output), "w", **profile) as target:
            for _, window in source.block_windows(1):
                cube = source.read(window=window)
                labels = classifier.predict(cube.reshape(len(cube), -1).T)
                target.write(labels.reshape(1, *cube.shape[1:]), window=window)


if __name__ == "__main__":
    {"read": read, "forest": forest}[sys.argv[1]](*sys.argv[2:])
