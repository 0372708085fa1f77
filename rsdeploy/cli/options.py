"""How an option is declared, and the options that several commands have.

The function behind a command checks their values.
"""

from inspect import Parameter
from keyword import iskeyword
from typing import Annotated, Any

from typer import Argument, Option


def option(
    flag: str, meaning: str, metavar: str | None = None, default: Any = None, kind: Any = None
) -> Parameter:
    """Declare an option. Its type is `kind`, or else that of its default, or else text."""
    kind = kind or (str if default is None else type(default))
    flags = ("-o", flag) if flag == "--output" else (flag,)
    name = flag.removeprefix("--").replace("-", "_")
    name += "_" if iskeyword(name) else ""
    annotation = Annotated[kind, Option(*flags, metavar=metavar, help=meaning)]
    return Parameter(name, Parameter.KEYWORD_ONLY, default=default, annotation=annotation)


def repeated(flag: str, meaning: str, metavar: str = "PATH") -> Parameter:
    """Declare an option that may be given several times."""
    return option(flag, meaning, metavar, kind=list[str])


def required(parameter: Parameter) -> Parameter:
    """Return the same option without a default."""
    return parameter.replace(default=Parameter.empty)


def argument(name: str, meaning: str, metavar: str, default: Any = Parameter.empty) -> Parameter:
    """Declare a positional argument."""
    annotation = Annotated[str, Argument(metavar=metavar, help=meaning)]
    return Parameter(name, Parameter.KEYWORD_ONLY, default=default, annotation=annotation)


def output(meaning: str, default: Any = Parameter.empty) -> Parameter:
    """Declare `-o`, with what this command writes there."""
    return option("--output", meaning, "PATH", default, str)


BUNDLE = argument("bundle", "The folder that `export` wrote.", "BUNDLE")
MAP = argument("map", "A GeoTIFF of classes.", "MAP")

HSI = repeated(
    "--hsi",
    "The spectral cube, a satellite product, or a folder of scenes or of bands. Repeat it for "
    "bands in several files or, with `predict`, for whole scenes.",
)
LIDAR = repeated("--lidar", "LiDAR rasters, or a point cloud.")
SAR = repeated("--sar", "SAR backscatter.")
SENSOR = repeated(
    "--sensor",
    "A further raster, such as thermal. Repeat it for more. To give its kind, write NAME:spectra, "
    "NAME:heights or NAME:backscatter.",
    "NAME=PATH",
)
GROUND = (
    repeated("--area", "Use only this ground: shapes, or a raster's non-zeros."),
    repeated("--exclude", "Leave out this ground, such as a cloud mask."),
)
SCALING = (
    repeated(
        "--scale",
        "What multiplies a sensor's stored values, in place of what its files declare. Without a "
        "name, the first sensor's.",
        "[NAME=]X",
    ),
    repeated("--offset", "What is then added, likewise.", "[NAME=]X"),
)
SCENE = (HSI, LIDAR, SAR, SENSOR, *GROUND)
RESAMPLE = option(
    "--resample", "Interpolate another sensor's bands, or coarser pixels.", default=False
)
MASK = option("--mask", "1 in shadow and 0 elsewhere. `adapt` detects one by default.", "PATH")

LABELS = repeated(
    "--labels", "A raster of class numbers, polygons, or points. Repeat it to join several."
)
LABEL_FIELD = option("--label-field", "The field that holds a shape's class.", "NAME")
CLASSES = option(
    "--classes",
    "A table of id, name and optionally color; or an earlier bundle, to keep its numbers.",
    "CSV|BUNDLE",
)
LABELLED_SCENE = (*SCENE, *SCALING, required(LABELS), LABEL_FIELD, CLASSES)
TEST_LABELS = repeated("--test-labels", "Labels to score the finished model on.")

FROM = option(
    "--from", "Start from this earlier run or result, and keep its classes.", "RUN|RESULT"
)
BANDS = option("--bands", "Use only these bands of the cube.", "1-100,120-200|400-900nm")
MODEL = option("--model", "Such as iabc, mgen or thsgr.", "NAME", "iabc")
SEED = option("--seed", "The same seed gives the same model.", default=0)
SETTINGS = (
    option("--config", "TOML or JSON settings that replace the preset's.", "FILE"),
    option("--epochs", "Passes over the labels. By default the preset decides.", kind=int),
)
TRAINING = (
    TEST_LABELS,
    option(
        "--split",
        "Train on this part of the labels, and score on the rest.",
        "random:0.1|per-class:N|blocks",
    ),
    BANDS,
    option("--preset", "Sized for speed, or as published.", "edge|paper", "edge"),
    *SETTINGS,
    option("--device", "Where to train.", "cpu|cuda", "cpu"),
    RESAMPLE,
)
HALF = option("--half", "Half precision, in the layers that it leaves exact.", default=False)

CONFIDENCE = option("--confidence", "A GeoTIFF for how sure each pixel is.", "PATH")
MIN_CONFIDENCE = option("--min-confidence", "Less sure pixels get no class.", default=0.0)
MIN_AREA = option("--min-area", "Smaller patches join their largest neighbour.", "0.5ha|500m2|20px")
COG = option("--cog", "Write Cloud Optimized GeoTIFFs.", default=False)
FINISHING = (
    MIN_CONFIDENCE,
    option(
        "--classify-all",
        "Give a class also to flagged cloud, and to pixels unlike all that training saw.",
        default=False,
    ),
    MIN_AREA,
    COG,
)

THREADS = option("--threads", "By default one for each core, as memory allows.", kind=int)
MAX_MEMORY = option("--max-memory", "The most that the process may hold.", "SIZE", "512MB")
RESOURCES = option("--tile", "The side of a unit of work.", "PIXELS", kind=int), THREADS, MAX_MEMORY

REPORT = option("--report", "A file for the figures, or a page.", "r.json|r.html")
JSON = option("--json", "Print JSON.", default=False)
OVERWRITE = option("--overwrite", "Replace an existing output.", default=False)
