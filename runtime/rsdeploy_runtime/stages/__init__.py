"""Stages: their margins, the order they run in, and the generic operators."""
