"""The Indian Pines scene, which ships in the `tensorly` package.

Data: M. Baumgardner, L. Biehl and D. Landgrebe, Purdue University, doi:10.4231/R7RX991C, CC BY 3.0.
"""

from pathlib import Path

import numpy as np
from tensorly.datasets import load_indian_pines

from rsdeploy_runtime.core import Array
from rsdeploy_runtime.io import write_plain_raster

CREDIT = "Indian Pines: M. Baumgardner, L. Biehl and D. Landgrebe, Purdue University, CC BY 3.0"
CLASS_NAMES = (
    "alfalfa",
    "corn, no till",
    "corn, minimum till",
    "corn",
    "grass and pasture",
    "grass and trees",
    "mowed pasture",
    "windrowed hay",
    "oats",
    "soybean, no till",
    "soybean, minimum till",
    "soybean, clean",
    "wheat",
    "woods",
    "buildings and drives",
    "stone and steel towers",
)


def write_indian_pines(path: Path) -> tuple[Array, Array]:
    """Write the cube as a GeoTIFF, and return it as (bands, rows, columns), with its labels."""
    scene = load_indian_pines()
    cube = np.asarray(scene.tensor).transpose(2, 0, 1).astype(np.uint16)
    write_plain_raster(path, cube)
    return cube, np.asarray(scene.ticks[0]).astype(np.uint8)
