"""`rsdeploy predict`."""

import sys

from typer import Abort

from rsdeploy.cli import options
from rsdeploy.cli.options import option, output
from rsdeploy.cli.running import Arguments, exit_if_any_failed, run, takes, use_one_blas_thread


@takes(
    options.BUNDLE,
    *options.SCENE,
    *options.SCALING,
    output("The GeoTIFF for the map, also of many scenes; or a folder, for a map of each."),
    options.CONFIDENCE,
    option("--probabilities", "A GeoTIFF with a band for each class.", "PATH"),
    *options.FINISHING,
    options.REPORT,
    options.LABELS,
    options.LABEL_FIELD,
    options.RESAMPLE,
    option("--adaptation", "From `adapt --save`; applied while reading.", "FILE"),
    options.MASK,
    option(
        "--backend", "auto, or one such as native, onnxruntime, cuda or tensorrt.", "NAME", "auto"
    ),
    *options.RESOURCES,
    option("--scheduler", "Compute on a Dask cluster.", "ADDRESS|local"),
    option("--resume", "Carry on from an interrupted run.", default=False),
    options.OVERWRITE,
)
def predict(arguments: Arguments) -> None:
    """Stream scenes of any size through a bundle, into a map. Any --labels score it."""
    try:
        use_one_blas_thread()
        from rsdeploy_runtime.core import start_time

        result = run("predict", arguments | {"started": start_time()})
    except (Abort, KeyboardInterrupt, SystemExit) as stop:
        print("\nStopped. To carry on, run the same command with --resume.", file=sys.stderr)
        sys.exit(stop.code if isinstance(stop, SystemExit) else 130)
    exit_if_any_failed(result["failed"])
    if result["unsure_pixels"] and not result["classified_pixels"]:
        sys.exit(f"Error: {arguments['output']} holds no class. Lower --min-confidence.")
