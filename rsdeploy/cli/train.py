"""`rsdeploy train`."""

from rsdeploy.cli import options
from rsdeploy.cli.options import option, output
from rsdeploy.cli.running import Arguments, exit_if_any_failed, run, takes


@takes(
    *options.SCENE,
    *options.SCALING,
    options.LABELS,
    options.LABEL_FIELD,
    options.CLASSES,
    options.FROM,
    option("--teacher", "Learn this model's map of the scene. Labels are then optional.", "BUNDLE"),
    *options.TRAINING,
    options.MODEL,
    option("--precision", "Bits of weights and of activations.", "32w32a|1w32a|32w1a|1w1a", "1w1a"),
    options.SEED,
    output("The folder for the run."),
    options.REPORT,
    options.OVERWRITE,
)
def train(arguments: Arguments) -> None:
    """Train a classifier on a scene and its labels."""
    result = run("train", arguments)
    exit_if_any_failed(result["failed"])
