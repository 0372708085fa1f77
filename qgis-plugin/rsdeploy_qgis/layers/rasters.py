"""Names a raster or point cloud for the command line, with what the user has set on its layer."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

from osgeo import gdal
from qgis.core import QgsCoordinateReferenceSystem, QgsPointCloudLayer, QgsRasterLayer

from rsdeploy_qgis.layers.files import file_of, source_parts
from rsdeploy_qgis.system.errors import PluginError

_EXPORT = "Save it as a GeoTIFF with Export > Save As, and use that."
_LOST_IN_A_VRT = {"bbl", "reflectance_scale_factor", "data_reflectance_gain_values"}


def raster_address(layer: Any, folder: Path) -> tuple[str, list[Path]]:
    """Return what the command line opens for a layer, and the files that it then reads.

    A coordinate system or nodata value that the file does not have goes into a VRT in `folder`.
    """
    if isinstance(layer, QgsPointCloudLayer):
        file = _point_cloud_file(layer)
        return str(file), [file]
    source = layer.source()
    if layer.providerType() != "gdal" or "/vsimem/" in source or "authcfg=" in source:
        raise PluginError(f"The layer “{layer.name()}” is no file that others can read. {_EXPORT}")
    open_options = source_parts(layer).get("openOptions") or []
    address = source.partition("|option:")[0]
    if Path(address).exists():
        address = str(Path(address).absolute())  # So that it cannot pass for an option.
    dataset = gdal.OpenEx(address, gdal.OF_RASTER, open_options=open_options)
    if dataset is None:
        raise PluginError(f"Cannot open the layer “{layer.name()}”. Check that {address} exists.")
    files = [Path(name) for name in dataset.GetFileList() or ()]
    changes = {**_assigned_system(layer), **_assigned_nodata(layer)}
    if not changes and not open_options:
        return address, files
    header = {key.lower() for key in dataset.GetMetadata("ENVI") or ()}
    if header & _LOST_IN_A_VRT or dataset.GetGCPCount():
        raise PluginError(
            f"The layer “{layer.name()}” has a coordinate system or nodata value that its file "
            f"lacks, and that cannot be passed on. Write it into {address} or its header."
        )
    folder.mkdir()
    vrt = folder / f"{files[0].stem if files else 'scene'}.vrt"  # The name may tell the satellite.
    if gdal.Translate(str(vrt), dataset, format="VRT", **changes) is None:
        raise PluginError(f"Cannot describe the layer “{layer.name()}”. {_EXPORT}")
    return str(vrt), files


def _assigned_system(layer: QgsRasterLayer) -> dict[str, str]:
    if not layer.crs().isValid() or layer.crs() == layer.dataProvider().crs():
        return {}
    return {"outputSRS": layer.crs().toWkt(QgsCoordinateReferenceSystem.WktVariant.WKT_PREFERRED)}


def _assigned_nodata(layer: QgsRasterLayer) -> dict[str, str]:
    """Return the nodata value of the layer's Transparency tab, if it is not the file's."""
    provider = layer.dataProvider()
    stored, shown = [], []
    for band in range(1, layer.bandCount() + 1):
        own = provider.sourceNoDataValue(band)
        stored.append({own} if provider.sourceHasNoDataValue(band) else set())
        added = {
            end for span in provider.userNoDataValues(band) for end in (span.min(), span.max())
        }
        shown.append(added | (stored[-1] if provider.useSourceNoDataValue(band) else set()))
    if shown == stored:
        return {}
    # NaN is no data whatever a file declares.
    first, *others = ({value for value in values if not math.isnan(value)} for values in shown)
    if len(first) > 1 or any(values != first for values in others):
        raise PluginError(
            f"The layer “{layer.name()}” has several nodata values. Keep one, in the Transparency "
            "tab of its properties."
        )
    return {"noData": repr(first.pop()) if first else "none"}


def _point_cloud_file(layer: QgsPointCloudLayer) -> Path:
    file = file_of(layer)
    if not file or not file.is_file() or file.suffix.lower() not in (".las", ".laz"):
        cause = "is no LAS or LAZ file on this computer"
    elif layer.subsetString() or layer.isModified() or layer.crs() != layer.dataProvider().crs():
        cause = "has a filter, edits or a coordinate system that its file lacks"
    else:
        return file.absolute()
    raise PluginError(f"The layer “{layer.name()}” {cause}. Export it as a LAZ file, and use that.")
