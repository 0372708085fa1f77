"""`python -m rsdeploy`."""

from rsdeploy.cli import main

main()
