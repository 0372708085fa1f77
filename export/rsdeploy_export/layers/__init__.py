"""Layers that know their reach, their deployed form and their native kernel."""
