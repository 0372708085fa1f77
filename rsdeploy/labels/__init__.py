"""Label rasters, class tables and accuracy."""

from rsdeploy.labels.answers import ClassCheck, count_classes, is_no_class
from rsdeploy.labels.base import SMALL_PIECE, UNLABELLED, Labels, labels_checksum
from rsdeploy.labels.classes import ClassTable, describe_classes, read_class_table
from rsdeploy.labels.confusion import Confusion
from rsdeploy.labels.counting import ScoringLabels, scoring_labels
from rsdeploy.labels.ground import ALL_GROUND, Ground
from rsdeploy.labels.legends import classes_of, classes_of_all, unnamed_classes
from rsdeploy.labels.opening import LabelSet
from rsdeploy.labels.overlaps import LOOKUP_PIECE, OUTSIDE, classes_at, neighbours_of, pixel_centres
from rsdeploy.labels.raster import LabelRaster
from rsdeploy.labels.regions import Region, open_region
from rsdeploy.labels.sample_files import (
    ANSWER_FIELD,
    CONFIDENCE_FIELD,
    DEGREE_FIELDS,
    HECTARES_FIELD,
    ID_FIELD,
    MAPPED_FIELD,
    PIXEL_FIELDS,
    STRATUM_FIELD,
    SampleFile,
)
from rsdeploy.labels.survey import Survey, open_survey, warn_of_touching
from rsdeploy.labels.text_files import as_spreadsheet_text
from rsdeploy.labels.vector_files import VECTOR_SUFFIXES, clean_field_value, read_layer
