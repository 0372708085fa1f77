"""`rsdeploy compile`."""

import rsdeploy
from rsdeploy.cli import options
from rsdeploy.cli.running import Arguments, run, takes


@takes(options.BUNDLE, options.HALF)
def compile(arguments: Arguments) -> None:
    """Write a bundle's plan for the C library, and its TensorRT engine if this machine can."""
    from rsdeploy.reports import print_compilation

    print_compilation(run(rsdeploy.compile, arguments))
