"""Bounded samples of scenes, and what they tell: useful bands, units and SAR's scale."""

from rsdeploy.scene_statistics.band_choice import choose_bands
from rsdeploy.scene_statistics.band_ranges import BandRanges
from rsdeploy.scene_statistics.pixels import complete_pixels, principal_axes, read_bands, some_rows
from rsdeploy.scene_statistics.radar import RadarScaling
from rsdeploy.scene_statistics.sample_windows import (
    SQUARE,
    GroundSample,
    SceneWindow,
    ground_pixels,
    ground_sample,
    labelled_areas,
    merged,
    random_windows,
    scene_sample,
    union,
    with_enough_data,
)
from rsdeploy.scene_statistics.scene_units import make_units_alike, survey_sensors
