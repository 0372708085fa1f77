"""`rsdeploy map`."""

from rsdeploy.cli import options
from rsdeploy.cli.options import output
from rsdeploy.cli.running import Arguments, exit_if_any_failed, run, takes


@takes(
    *options.LABELLED_SCENE,
    options.TEST_LABELS,
    output("The folder for the map, its report and its model."),
    *options.FINISHING,
    options.FROM,
    options.BANDS,
    options.MODEL,
    *options.SETTINGS,
    options.SEED,
    options.RESAMPLE,
    options.OVERWRITE,
)
def map(arguments: Arguments) -> None:
    """Go from a scene and its labels to a map and a report: train, export and predict in one."""
    result = run("map", arguments)
    exit_if_any_failed(result["failed"])
