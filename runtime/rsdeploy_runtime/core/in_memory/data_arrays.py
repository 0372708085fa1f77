"""One sensor from xarray's objects, and a map as a `DataArray` with their coordinates."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from rsdeploy_runtime.core.arrays import Array
from rsdeploy_runtime.core.classes import CLASS_TAG, LandClass, class_numbers
from rsdeploy_runtime.core.errors import InputError, warn
from rsdeploy_runtime.core.in_memory.attributes import BandAttributes, is_band_name
from rsdeploy_runtime.core.in_memory.dask_reads import for_probing
from rsdeploy_runtime.core.in_memory.dimensions import (
    Dimensions,
    axis_values,
    counts_pixels,
    current_transform,
    find_dimensions,
    grid_mapping,
    reversed_axes,
)
from rsdeploy_runtime.core.in_memory.naming import is_of, is_xarray
from rsdeploy_runtime.core.in_memory.sources import Cube, CubeSource, StoredValues
from rsdeploy_runtime.core.sensors import joined_sensor
from rsdeploy_runtime.core.tiles import NO_CONFIDENCE
from rsdeploy_runtime.core.values.probing import sample_pixels

_FLAGS = re.compile(r"scl|fmask|qa.*|.*_qa", re.IGNORECASE)
_FINE_SCALE, _BRIGHTEST = 0.01, 2  # Reflectance is stored with a finer scale, and stays below 2.
_SAME_PLACE = 0.01  # Of a pixel.


class LabelledArray:
    """A `DataArray`, or the variables of a `Dataset`, as the bands of one sensor.

    Attributes:
        array: The first or only variable, whose coordinates all share.
        reverse: Which of its axes `r` and `c` run against those of `source`.
        bands: The description of each variable's bands.
    """

    def __init__(self, data: Any, name: str, unnamed_axes: str = "brc") -> None:
        """Take three dimensions whose names tell nothing to be in the order of `unnamed_axes`."""
        self.name, self._variables = name, variables_of(data, name)
        self._dimensions = [_dimensions(each, name, unnamed_axes) for each in self._variables]
        self.array, self.dimensions = self._variables[0], self._dimensions[0]
        self.reverse = reversed_axes(self.array, self.dimensions)
        self.bands = [
            BandAttributes(array, dimensions.bands, name)
            for array, dimensions in zip(self._variables, self._dimensions, strict=True)
        ]

    @property
    def is_turned(self) -> bool:
        """Whether `source` has its rows or columns in another order than they are stored in."""
        letters = self.dimensions.letters(self.array)
        return bool(self.reverse) or letters.index("c") < letters.index("r")

    @property
    def upright(self) -> Any:
        """The array with its coordinates in the order of `source`. No pixel is read."""
        _, rows, columns = self.dimensions
        turned = (name for axis, name in (("r", rows), ("c", columns)) if axis in self.reverse)
        return self.array.isel({name: slice(None, None, -1) for name in turned})

    def source(self, is_measured: bool = True) -> CubeSource:
        """Return its pixels. Classes and masks are not measured, and so have no scale."""
        cubes = [
            Cube(array.data if array.chunks else array.variable, named.letters(array), self.reverse)
            for array, named in zip(self._variables, self._dimensions, strict=True)
        ]
        sensors = [bands.sensor() for bands in self.bands]
        sensor = sensors[0] if len(sensors) == 1 else joined_sensor(sensors)
        if len(sensors) > 1:
            sensor = replace(sensor, names=[str(array.name) for array in self._variables])
        values = StoredValues.joined([bands.values() for bands in self.bands])
        unscaled = replace(values, scale=np.ones(sensor.bands), offset=np.zeros(sensor.bands))
        source = CubeSource(self.name, cubes, sensor, unscaled)
        source.declares_nodata = any(bands.declares_nodata for bands in self.bands)
        if is_measured and not _is_scaled_already(source, values):
            source.values = values
        return source

    def require_same_pixels(self, other: "LabelledArray") -> None:
        """Refuse another sensor of the same size whose coordinates are not this one's."""
        if any(counts_pixels(each.array, each.dimensions) for each in (self, other)):
            return
        for ours, theirs in zip(self._coordinates(), other._coordinates(), strict=True):
            if ours is None or theirs is None or ours.shape != theirs.shape:
                continue
            pixel = np.abs(np.diff(ours)).max(initial=0)
            if not np.allclose(
                ours,
                theirs,
                rtol=2e-7 * (self._is_coarse or other._is_coarse),
                atol=_SAME_PLACE * pixel,
            ):
                raise InputError(
                    f"{other.name} has other coordinates than the first sensor. Bring it onto "
                    "that grid with `.rio.reproject_match`, or use `rsdeploy.predict`, which does."
                )

    @property
    def _is_coarse(self) -> bool:
        return bool(self.array[self.dimensions.rows].dtype == np.float32)

    def _coordinates(self) -> list[Array | None]:
        """Return the values along the rows and the columns, and along a rotated grid's top."""
        array, (_, rows, columns) = self.upright, self.dimensions
        tops = (
            array[n].isel({rows: 0}).values if n in array.coords else None for n in ("xc", "yc")
        )
        return [axis_values(array, rows), axis_values(array, columns), *tops]

    def as_map(self, labels: Any, confidence: Any, classes: Sequence[LandClass]) -> tuple[Any, Any]:
        """Return a map of `source` as `DataArray`s, which name nodata and classes as files do."""
        names = {f"{CLASS_TAG}{entry.id}": entry.name for entry in classes}
        nodata = class_numbers(classes)[-1]
        return (
            self._with_coordinates(labels, "class", {"_FillValue": nodata, **names}),
            self._with_coordinates(
                confidence, "confidence", {"_FillValue": np.float32(NO_CONFIDENCE)}
            ),
        )

    def _with_coordinates(self, plane: Any, name: str, attributes: Mapping[str, Any]) -> Any:
        """Return (rows, columns) on the grid of `source` as a `DataArray` that lies like this."""
        import xarray

        array, (bands, rows, columns) = self.array, self.dimensions
        of_bands = [key for key, values in array.coords.items() if bands in values.dims]
        array = array.drop_vars([*of_bands, "band"], errors="ignore")
        array = array.isel({key: 0 for key in array.dims if key not in (rows, columns)})
        coordinates = {key: each.variable.copy(deep=False) for key, each in array.coords.items()}
        kept = {key: array.attrs[key] for key in ("crs", "transform") if key in array.attrs}
        if "transform" in kept:
            kept["transform"] = tuple(kept["transform"])
        steps = tuple(slice(None, None, -1 if axis in self.reverse else 1) for axis in "rc")
        made = xarray.DataArray(
            plane[steps], coordinates, (rows, columns), name, kept | {**attributes}
        )
        if mapping := grid_mapping(array):
            made.encoding["grid_mapping"] = mapping
            if (matrix := current_transform(array, self.dimensions)) is not None:
                terms = " ".join(map(repr, matrix[:2, [2, 0, 1]].ravel().tolist()))
                made[mapping].attrs["GeoTransform"] = terms
        return made


def variables_of(data: Any, name: str) -> list[Any]:
    """Return a `DataArray`, or the images of a `Dataset` if it is clear that they are bands."""
    if not is_of(data, "xarray", "Dataset"):
        return [data]
    # Unless it was opened with `decode_coords="all"`, the coordinate system is among the data.
    data = data.set_coords([key for key, values in data.data_vars.items() if values.ndim < 2])
    images = [data[key] for key in data.data_vars if not str(key).endswith(("_bnds", "_bounds"))]
    for image in images:
        image.attrs = {k: data.attrs[k] for k in ("crs",) if k in data.attrs} | image.attrs
    if len(images) == 1 or (images and all(_is_band(image, images[0], name) for image in images)):
        return images
    raise InputError(
        f"{name} is a Dataset with the images {', '.join(str(i.name) for i in images) or 'none'}. "
        'Choose one, like `data["a"]`, or several as bands: `data[["a", "b"]].to_dataarray("band")`'
    )


def _is_band(image: Any, first: Any, name: str) -> bool:
    dimensions = find_dimensions(image, name)
    if not dimensions or dimensions[1:] != (find_dimensions(first, name) or ())[1:]:
        return False
    if dimensions.bands is not None and image.sizes[dimensions.bands] > 1:
        return False
    is_named = is_band_name(image.name) or _FLAGS.fullmatch(str(image.name))
    return bool(is_named or BandAttributes(image, dimensions.bands, name).sensor().wavelengths)


def _dimensions(array: Any, name: str, unnamed_axes: str) -> Dimensions:
    if found := find_dimensions(array, name):
        return found
    names = [key for key in array.dims if array.ndim == 3 or array.sizes[key] > 1]
    return Dimensions(*(names[unnamed_axes.index(axis)] for axis in "brc"))


def _is_scaled_already(source: CubeSource, values: StoredValues) -> bool:
    """Tell whether the values are reflectance, beside a scale that arithmetic left behind."""
    if source.cubes[0].dtype.kind != "f" or not (np.abs(values.scale) < _FINE_SCALE).all():
        return False
    pixels = sample_pixels(for_probing(source)).pixels
    pixels = pixels[~np.isnan(pixels)]
    if not (pixels % 1).any() or np.quantile(np.abs(pixels), 0.9) > _BRIGHTEST:
        return False
    warn(f"{source.name} holds reflectance already, so its `scale_factor` is not applied again.")
    return True


def require_one_orientation(arrays: Mapping[str, Any]) -> None:
    """Refuse an array without coordinates beside one that is turned: it might be either way up."""
    labelled = {name: LabelledArray(data, name) for name, data in arrays.items() if is_xarray(data)}
    plain = [name for name in arrays if name not in labelled]
    unplaced = [
        name
        for name, each in labelled.items()
        if not all(dimension in each.array.coords for dimension in each.dimensions[1:])
    ]
    for name, each in labelled.items():
        if unclear := plain * each.is_turned + unplaced * bool(each.reverse):
            raise InputError(
                f"{unclear[0]} has no coordinates, and {name} is not stored with north up, so it "
                "is unclear how the two lie. Pass both as DataArrays with their `y` and `x`."
            )
