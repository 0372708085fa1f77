"""The bundle: its manifest, its costs, and opening it."""
