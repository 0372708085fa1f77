"""Labels and classes from any kind of file, on a scene's grid, to train on and to score with."""

from rsdeploy.labels.area_and_exclude import ALL_GROUND, Ground, open_region
from rsdeploy.labels.class_colors import ClassTable, describe_classes
from rsdeploy.labels.class_matching import is_no_class
from rsdeploy.labels.confusion_matrix import Confusion
from rsdeploy.labels.counting_once import ScoringLabels, scoring_labels
from rsdeploy.labels.interface import (
    SMALL_PIECE,
    UNLABELLED,
    Labels,
    count_classes,
    labels_checksum,
)
from rsdeploy.labels.joining_files import LabelSet
from rsdeploy.labels.optional_libraries import pyogrio, shapely
from rsdeploy.labels.overlapping_scenes import (
    LOOKUP_PIECE,
    OUTSIDE,
    classes_at,
    lie_in,
    neighbours_of,
    pixel_centres,
)
from rsdeploy.labels.reading.class_tables import read_class_table
from rsdeploy.labels.reading.layers import clean_field_value
from rsdeploy.labels.reading.raster_legends import classes_of, classes_of_all, unnamed_classes
from rsdeploy.labels.reading.rasters import LabelRaster
from rsdeploy.labels.reading.text_tables import as_spreadsheet_text
from rsdeploy.labels.reading.vector_files import VECTOR_SUFFIXES, read_layer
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
from rsdeploy.labels.spelling import plain
from rsdeploy.labels.training_scenes import (
    LabelledScene,
    Survey,
    failing_alone,
    open_survey,
    warn_of_touching,
)
