"""Options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

Hsi = Annotated[Path | None, Option(help="The hyperspectral cube.")]
Lidar = Annotated[Path | None, Option(help="LiDAR rasters, such as height and intensity.")]
Sar = Annotated[Path | None, Option(help="SAR rasters.")]
Labels = Annotated[Path, Option(help="A raster of class numbers; 0 or its nodata is unlabelled.")]
BundlePath = Annotated[Path, Argument(metavar="BUNDLE", help="The folder that `export` wrote.")]
Threads = Annotated[int | None, Option(help="By default one for each core, as memory allows.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace an existing output.")]
AsJson = Annotated[bool, Option("--json", help="Print JSON.")]
