"""From the project's layers to files that the command line reads, and from its files to layers."""
