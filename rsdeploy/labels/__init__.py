"""Label rasters, class tables and accuracy."""

from rsdeploy.labels.base import SMALL_PIECE, UNLABELLED, Labels, labels_checksum
from rsdeploy.labels.classes import ClassTable, describe_classes, read_class_table
from rsdeploy.labels.confusion import Confusion
from rsdeploy.labels.ground import ALL_GROUND, Ground
from rsdeploy.labels.legends import classes_of, classes_of_all, unnamed_classes
from rsdeploy.labels.opening import LabelSet
from rsdeploy.labels.overlaps import neighbours_of, where_judged
from rsdeploy.labels.raster import LabelRaster
from rsdeploy.labels.regions import Region, open_region
from rsdeploy.labels.survey import Survey, open_survey, warn_of_touching
from rsdeploy.labels.text_files import as_spreadsheet_text
from rsdeploy.labels.vector_files import VECTOR_SUFFIXES, clean_field_value, read_layer
from rsdeploy.labels.vectors import ANSWER_FIELD, CONFIDENCE_FIELD, MAPPED_FIELD, STRATUM_FIELD

__all__ = [
    "ALL_GROUND",
    "ANSWER_FIELD",
    "CONFIDENCE_FIELD",
    "MAPPED_FIELD",
    "SMALL_PIECE",
    "STRATUM_FIELD",
    "UNLABELLED",
    "VECTOR_SUFFIXES",
    "ClassTable",
    "Confusion",
    "Ground",
    "LabelRaster",
    "LabelSet",
    "Labels",
    "Region",
    "Survey",
    "as_spreadsheet_text",
    "classes_of",
    "classes_of_all",
    "clean_field_value",
    "describe_classes",
    "labels_checksum",
    "neighbours_of",
    "open_region",
    "open_survey",
    "read_class_table",
    "read_layer",
    "unnamed_classes",
    "warn_of_touching",
    "where_judged",
]
