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


def _training_options(command: options.Command) -> options.Command:
    shared = (
        options.scene,
        options.labels(),
        options.classes,
        option("--test-labels", metavar="PATH", help="Labels to score the finished model on."),
        option(
            "--split",
            metavar="random:0.1|per-class:N|blocks",
            help="Train on this part of the labels, and score on the rest.",
        ),
        option("--preset", metavar="edge|paper", default="edge", help="Sized for speed, or not."),
        option("--config", metavar="FILE", help="TOML or JSON settings that replace the preset's."),
        option("--epochs", type=int, help="Passes over the labels. By default the preset decides."),
        option("--device", metavar="cpu|cuda", default="cpu"),
        options.resample,
    )
    for decorate in reversed(shared):
        command = decorate(command)
    return command


@command()
@_training_options
@option("--model", metavar="iabc|mgen|thsgr", default="iabc")
@option(
    "--precision",
    metavar="32w32a|1w32a|32w1a|1w1a",
    default="1w1a",
    help="Bits of weights and of activations.",
)
@option("--seed", default=0, help="The same seed gives the same model.")
@options.output("The folder for the run.")
@options.report
@options.overwrite
def train(**arguments: Any) -> None:
    """Train a classifier on a scene and its labels."""
    with show_progress() as progress:
        metrics = rsdeploy.train(**arguments, progress=progress)
    text.print_training(metrics, arguments["output"])
    options.exit_if_any_failed(metrics)


@command()
@argument("run")
@options.output("The folder for the bundle.")
@option("--format", metavar="onnx|tensorrt|qonnx", default="onnx", help="The last two add files.")
@options.half
@options.scene
@options.resample
@options.max_memory("The most that precomputing may take, on top of PyTorch.")
@options.overwrite
def export(**arguments: Any) -> None:
    """Turn a run into a bundle that needs no PyTorch, and check that the two agree.

    Given a scene, it also stores that scene's superpixels and graphs.
    """
    with show_progress() as progress:
        summary = rsdeploy.export(**arguments, progress=progress)
    text.print_export(summary, arguments["output"])


@command()
@_training_options
@option("--models", metavar="LIST", default="iabc,mgen,thsgr")
@option("--precisions", metavar="LIST", default="32w32a,1w1a")
@option("--seeds", default=3, help="Trainings of each.")
@options.output("The folder for runs and results. Finished runs in it are kept.")
@option("--overwrite", is_flag=True, help="Discard the folder's runs if their settings differ.")
def compare(**arguments: Any) -> None:
    """Train, score and time several models, to choose one. By default, --split blocks."""
    with show_progress() as progress:
        results = rsdeploy.compare(**arguments, progress=progress)
    text.print_comparison(results, arguments["output"])
    options.exit_if_any_failed(results)
