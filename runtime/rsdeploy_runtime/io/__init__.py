"""Reads scenes and writes maps. It knows nothing of models, and alone imports rasterio."""

from rsdeploy_runtime.io.dataset_path import DatasetPath, absolute_path
from rsdeploy_runtime.io.folders import SHAPE_SUFFIXES, SceneFiles, SceneFolder, SceneList
from rsdeploy_runtime.io.formats.envi import ENVI_SUFFIXES
from rsdeploy_runtime.io.formats.gdal_raster import RasterSource
from rsdeploy_runtime.io.formats.hints import ShapeHints
from rsdeploy_runtime.io.formats.registry import is_product
from rsdeploy_runtime.io.gdal import describe_bands, gdal_cache, open_quietly, open_raster
from rsdeploy_runtime.io.georeferencing import (
    burn_shapes,
    grid_mismatch,
    ground_to_pixels,
    is_local,
    is_unnamed_local,
    overlapping,
    parse_crs,
    pixel_area,
    pixel_ratio,
    pixels_on_grid,
    pixels_to_ground,
    placed_grid,
    points_across,
    reprojected,
    require_related_systems,
    same_system,
    trace_shapes,
    window_on_grid,
)
from rsdeploy_runtime.io.opening import open_mask, open_scene, open_source
from rsdeploy_runtime.io.output_names import check_raster_names
from rsdeploy_runtime.io.read_errors import missing_file, reading_file
from rsdeploy_runtime.io.transforms.adaptation import Adaptation, AdaptedSource, read_cover
from rsdeploy_runtime.io.transforms.pixel_size import at_pixel_size, pixel_size, trained_pixel_size
from rsdeploy_runtime.io.transforms.warp import classes_on_grid, on_grid
from rsdeploy_runtime.io.writers.cubes import write_cube
from rsdeploy_runtime.io.writers.familiarity import StoredFamiliarity, familiarity_count_bytes
from rsdeploy_runtime.io.writers.geotiff import create_raster
from rsdeploy_runtime.io.writers.legends import TableColumn, stored_legend
from rsdeploy_runtime.io.writers.maps import (
    stored_classes,
    stored_colors,
    stored_counts,
    stored_tags,
    write_map,
)
from rsdeploy_runtime.io.writers.plain_rasters import encode_png, write_plain_raster
from rsdeploy_runtime.io.writers.tiff_blocks import compress_blocks, decompress_blocks
