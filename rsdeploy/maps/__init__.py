"""A finished map: reading it, its sizes on the ground, pictures of it, sieving and polygons."""

from rsdeploy.maps.ground_sizes import HECTARE, pixel_steps
from rsdeploy.maps.map_file import (
    PIECE,
    MapFile,
    open_map,
    require_clear_zero,
    tell_of_dropped_zeros,
)
from rsdeploy.maps.map_previews import preview_maps, with_unnamed_classes
from rsdeploy.maps.patches.merging import MERGING_BYTES, MinimumArea, merge_small
from rsdeploy.maps.patches.outlines import Outline, trace_outlines
from rsdeploy.maps.previews import (
    MapPreview,
    ScenePreview,
    later_preview_bytes,
    paint,
    preview_side,
    stretch,
)
from rsdeploy.maps.shape_files import (
    CSV,
    GEOPACKAGE,
    add_to_geopackage,
    new_shape_file,
    require_suffix,
    write_points,
)
from rsdeploy.maps.shared_ground import count_shared_ground_once
