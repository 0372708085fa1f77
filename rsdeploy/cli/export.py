"""`rsdeploy export`."""

from rsdeploy.cli import options
from rsdeploy.cli.options import argument, option, output
from rsdeploy.cli.running import Arguments, run, takes


@takes(
    argument("run", "The folder that `train` wrote, or your own model.", "RUN|FILE.onnx"),
    output("The folder for the bundle."),
    option("--format", "The last two add files.", "onnx|tensorrt|qonnx", "onnx"),
    options.HALF,
    option("--name", "What its maps and reports call it.", "TEXT"),
    option("--model-version", "Its version, likewise.", "TEXT"),
    option("--classes", "An ONNX file's classes, in its scores' order.", "CSV"),
    option("--patch", "Its patches' side, if the file leaves it open.", "N", kind=int),
    option(
        "--input-mean",
        "For an ONNX file that takes (value - mean) / std: one mean, or each band's.",
        "X[,X...]",
    ),
    option("--input-std", "The std likewise; 255 for value / 255.", "X[,X...]"),
    option(
        "--band-axis", "Where its input has the bands, if the file leaves that open.", "first|last"
    ),
    *options.SCENE,
    *options.SCALING,
    options.RESAMPLE,
    options.MAX_MEMORY,
    options.OVERWRITE,
)
def export(arguments: Arguments) -> None:
    """Turn a run or an ONNX file into a bundle that needs no PyTorch, and check that they agree.

    An ONNX file needs a scene, and --classes unless it names them. With a run, a scene's
    superpixels and graphs are stored; --max-memory is what that may take on top of PyTorch.
    """
    run("export", arguments)
