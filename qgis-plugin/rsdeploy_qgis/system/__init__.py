"""Processes, files and Python environments. Nothing here imports QGIS."""
