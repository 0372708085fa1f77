"""The real scenes that benchmarks and tests read."""

import os
from pathlib import Path

from rsdeploy.indian_pines import write_indian_pines


def data_folder() -> Path:
    """Where the scenes are: `RSDEPLOY_TEST_DATA`, or `shared/data` beside the checkout."""
    beside = Path(__file__).resolve().parents[2] / "shared" / "data"
    return Path(os.environ.get("RSDEPLOY_TEST_DATA", beside))


def scene_files(name: str, scratch: Path) -> dict[str, Path]:
    """The sensors' files of `muufl` or `indian_pines`."""
    if name == "muufl":
        return {sensor: data_folder() / name / f"{sensor}.tif" for sensor in ("hsi", "lidar")}
    write_indian_pines(scratch / "indian_pines.tif")
    return {"hsi": scratch / "indian_pines.tif"}
