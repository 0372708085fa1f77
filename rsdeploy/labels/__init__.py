"""Label rasters, class tables and accuracy."""

from rsdeploy.labels.area_and_exclude import ALL_GROUND, Ground
from rsdeploy.labels.class_matching import ClassCheck, count_classes, is_no_class
from rsdeploy.labels.confusion_matrix import Confusion
from rsdeploy.labels.counting_once import ScoringLabels, scoring_labels
from rsdeploy.labels.interface import SMALL_PIECE, UNLABELLED, Labels, labels_checksum
from rsdeploy.labels.joining_files import LabelSet
from rsdeploy.labels.overlapping_scenes import (
    LOOKUP_PIECE,
    OUTSIDE,
    classes_at,
    neighbours_of,
    pixel_centres,
)
from rsdeploy.labels.reading.class_tables import ClassTable, describe_classes, read_class_table
from rsdeploy.labels.reading.raster_legends import classes_of, classes_of_all, unnamed_classes
from rsdeploy.labels.reading.rasters import LabelRaster
from rsdeploy.labels.reading.text_tables import as_spreadsheet_text
from rsdeploy.labels.reading.vector_files import VECTOR_SUFFIXES, clean_field_value, read_layer
from rsdeploy.labels.regions import Region, open_region
from rsdeploy.labels.sample_points import (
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
from rsdeploy.labels.training_scenes import Survey, open_survey, warn_of_touching
