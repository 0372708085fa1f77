"""What netCDF files and xarray's arrays call their axes and their wavelengths."""

WAVELENGTH_NAMES = ("wavelength", "wavelengths", "wl", "wvl", "lambda")

WAVELENGTH_KEYS = (
    *WAVELENGTH_NAMES,
    "radiation_wavelength",
    "central_wavelength",
    "center_wavelength",
    "wavelength_3d",
    "wave_nm",
)
"""The names of a variable or an attribute that lists the centres of bands."""

WAVELENGTH_UNITS = ("nm", "nanometer", "um", "micrometer", "micron")

AXIS_WORDS = {
    "r": (
        *("y", "lat", "latitude", "northing", "row", "rows", "line", "lines", "downtrack"),
        *("number_of_lines", "projection_y_coordinate", "grid_latitude"),
    ),
    "c": (
        *("x", "lon", "longitude", "easting", "col", "cols", "column", "columns", "sample"),
        *("samples", "crosstrack", "pixels_per_line", "projection_x_coordinate", "grid_longitude"),
    ),
    "b": ("band", "bands", "channel", "channels", "radiation_wavelength", *WAVELENGTH_NAMES),
}
"""What rows, columns and bands are called, as a dimension or in its `axis` or `standard_name`."""
