"""A finished map: reading it, its areas and previews, sieving, polygons and change."""

from rsdeploy.maps.change.dates import Dates, open_dates
from rsdeploy.maps.change.memory_plan import ChangePlan
from rsdeploy.maps.change.passes import ChangeMapper
from rsdeploy.maps.change.transitions import UNCHANGED, Transitions
from rsdeploy.maps.class_areas import count_shared_ground_once
from rsdeploy.maps.ground_sizes import HECTARE, PixelAreas, pixel_steps
from rsdeploy.maps.map_file import (
    PIECE,
    MapFile,
    open_classes,
    open_map,
    require_clear_zero,
    tell_of_dropped_zeros,
)
from rsdeploy.maps.mosaic_preview import MosaicPreview
from rsdeploy.maps.patches.merging import MERGING_BYTES, MinimumArea, merge_small
from rsdeploy.maps.patches.outlines import Outline, trace_outlines
from rsdeploy.maps.patches.pieces import connected_components
from rsdeploy.maps.pictures import ScenePreview, paint, stretch
from rsdeploy.maps.previews import (
    MapPreview,
    merged_preview,
    preview_maps,
    preview_merged_map,
    previewing,
    with_unnamed_classes,
)
from rsdeploy.maps.shape_files import (
    CSV,
    GEOPACKAGE,
    add_to_geopackage,
    new_shape_file,
    require_suffix,
    write_points,
)
