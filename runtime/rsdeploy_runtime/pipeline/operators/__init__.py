"""Precomputed operators: one scene's superpixels and graphs, stored in a bundle cell by cell.

A cell's record counts only for the pixels that it came from. So it has a hash of their components,
as `native/engine/cell_digests.hpp` makes it.
"""
