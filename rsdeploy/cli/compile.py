"""`rsdeploy compile`."""

from rsdeploy.cli import options
from rsdeploy.cli.running import Arguments, run, takes


@takes(
    options.BUNDLE,
    options.HALF,
    options.option("--gpu-only", "Accept a bundle that the C library cannot run.", default=False),
)
def compile(arguments: Arguments) -> None:
    """Write a bundle's plan for the C library, and its TensorRT engine if this machine can."""
    run("compile", arguments)
