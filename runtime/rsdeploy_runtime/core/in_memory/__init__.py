"""Data that a caller holds in Python: NumPy's and Dask's arrays, xarray's, and GeoDataFrames.

Nothing here imports those libraries before it is given one of their objects.
"""
