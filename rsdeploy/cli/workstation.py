"""The commands that need PyTorch."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import rsdeploy
from rsdeploy.cli.options import Hsi, Labels, Lidar, Overwrite, Sar
from rsdeploy.cli.progress import show_progress
from rsdeploy.reports import text


def demo(
    output: Annotated[Path, Option("--output", "-o", help="A folder.")] = Path("rsdeploy-demo"),
    overwrite: Overwrite = False,
) -> None:
    """Train, export, predict and score on the Indian Pines scene, and draw the map."""
    with show_progress() as progress:
        results = rsdeploy.demo(output=output, overwrite=overwrite, progress=progress)
    text.print_demo(results)


def train(
    *,
    hsi: Hsi = None,
    lidar: Lidar = None,
    sar: Sar = None,
    labels: Labels,
    output: Annotated[Path, Option("--output", "-o", help="The folder for the run.")],
    classes: Annotated[Path | None, Option(help="A CSV file of id, name and maybe color.")] = None,
    test_labels: Annotated[Path | None, Option(help="Labels to score the result on.")] = None,
    model: Annotated[str, Option(help="iabc.")] = "iabc",
    precision: Annotated[str, Option(help="32w32a, 1w32a, 32w1a or 1w1a.")] = "1w1a",
    preset: Annotated[str, Option(help="edge (sized for speed) or paper.")] = "edge",
    epochs: Annotated[int | None, Option(help="By default the preset decides.")] = None,
    seed: Annotated[int, Option(help="The same seed gives the same model.")] = 0,
    device: Annotated[str, Option(help="cpu or cuda.")] = "cpu",
    overwrite: Overwrite = False,
) -> None:
    """Train a classifier on a scene and its labels."""
    with show_progress() as progress:
        metrics = rsdeploy.train(
            hsi=hsi,
            lidar=lidar,
            sar=sar,
            labels=labels,
            output=output,
            classes=classes,
            test_labels=test_labels,
            model=model,
            precision=precision,
            preset=preset,
            epochs=epochs,
            seed=seed,
            device=device,
            overwrite=overwrite,
            progress=progress,
        )
    text.print_training(metrics, output)


def export(
    run: Annotated[Path, Argument(metavar="RUN", help="The folder that `train` wrote.")],
    output: Annotated[Path, Option("--output", "-o", help="The folder for the bundle.")],
    format: Annotated[str, Option(help="onnx.")] = "onnx",
    overwrite: Overwrite = False,
) -> None:
    """Turn a run into a bundle that needs no PyTorch, and check that the two agree."""
    text.print_export(
        rsdeploy.export(run, output=output, format=format, overwrite=overwrite), output
    )
