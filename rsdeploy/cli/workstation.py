"""The commands that need PyTorch."""

from typing import Any

from click import argument, command, option

import rsdeploy
from rsdeploy.cli import options
from rsdeploy.cli.progress import show_progress
from rsdeploy.reports import text


@command()
@option("-o", "--output", metavar="PATH", default="rsdeploy-demo", help="The folder for its files.")
@options.overwrite
def demo(**arguments: Any) -> None:
    """Run the whole chain on the Indian Pines scene, and draw the map."""
    with show_progress() as progress:
        results = rsdeploy.demo(**arguments, progress=progress)
    text.print_demo(results)


@command()
@options.scene
@options.labels
@options.output("The folder for the run.")
@option("--classes", metavar="CSV", help="A table of id, name and optionally color.")
@option("--test-labels", metavar="PATH", help="Labels to score the finished model on.")
@option("--model", metavar="iabc", default="iabc")
@option(
    "--precision",
    metavar="32w32a|1w32a|32w1a|1w1a",
    default="1w1a",
    help="Bits of weights and of activations.",
)
@option("--preset", metavar="edge|paper", default="edge", help="Sized for speed, or as published.")
@option("--epochs", type=int, help="Passes over the labels. By default the preset decides.")
@option("--seed", default=0, help="The same seed gives the same model.")
@option("--device", metavar="cpu|cuda", default="cpu")
@options.overwrite
def train(**arguments: Any) -> None:
    """Train a classifier on a scene and its labels."""
    with show_progress() as progress:
        metrics = rsdeploy.train(**arguments, progress=progress)
    text.print_training(metrics, arguments["output"])


@command()
@argument("run")
@options.output("The folder for the bundle.")
@option("--format", metavar="onnx", default="onnx")
@options.overwrite
def export(**arguments: Any) -> None:
    """Turn a run into a bundle that needs no PyTorch, and check that the two agree."""
    text.print_export(rsdeploy.export(**arguments), arguments["output"])
