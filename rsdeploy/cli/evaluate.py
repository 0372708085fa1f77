"""`rsdeploy evaluate`."""

from rsdeploy.cli import options
from rsdeploy.cli.options import argument, option, required
from rsdeploy.cli.running import Arguments, exit_if_any_failed, run, takes


@takes(
    argument("map", "A GeoTIFF of classes, or a folder of them.", "MAP"),
    required(options.LABELS),
    options.LABEL_FIELD,
    option(
        "--design",
        "How another tool drew the labels. Points from `sample` say so themselves.",
        "stratified|random",
    ),
    options.REPORT,
    *options.SCENE,
    options.JSON,
    options.OVERWRITE,
)
def evaluate(arguments: Arguments) -> None:
    """Score a map, or a folder of maps, on labels. A scene is only pictured in the report."""
    result = run("evaluate", arguments)
    exit_if_any_failed(result["failed"])
