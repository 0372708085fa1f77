"""`rsdeploy compare`."""

from rsdeploy.cli import options
from rsdeploy.cli.options import option, output
from rsdeploy.cli.running import Arguments, exit_if_any_failed, run, takes


@takes(
    *options.LABELLED_SCENE,
    *options.TRAINING,
    option("--models", "With commas between them. By default, all.", "LIST"),
    option("--precisions", "With commas between them.", "LIST", "32w32a,1w1a"),
    option("--seeds", "Trainings of each.", default=3),
    output("The folder for runs and results. Finished runs in it are kept."),
    options.OVERWRITE,
)
def compare(arguments: Arguments) -> None:
    """Train, score and time several models, to choose one.

    By default, --split blocks. --overwrite discards earlier runs only if their settings differ.
    """
    result = run("compare", arguments)
    exit_if_any_failed(result["failed"])
