"""`rsdeploy demo`."""

from rsdeploy.cli import options
from rsdeploy.cli.options import output
from rsdeploy.cli.running import Arguments, run, takes


@takes(output("The folder for its files.", default="rsdeploy-demo"), options.OVERWRITE)
def demo(arguments: Arguments) -> None:
    """Run the whole chain on the Indian Pines scene, and draw the map."""
    run("demo", arguments)
