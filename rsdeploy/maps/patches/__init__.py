"""A map's patches, in bounded memory: merging the small ones, and tracing them all as polygons.

A patch is the pixels of one class that are connected through their sides.
"""
