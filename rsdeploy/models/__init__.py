"""The networks, their settings, and a trained one as a run on disk."""

from rsdeploy.models.band_statistics import BandStatistics
from rsdeploy.models.base import Model, Recipe, SensorSet
from rsdeploy.models.components import Labelled, linear_accuracy
from rsdeploy.models.heads import Head
from rsdeploy.models.illumination import ComponentChanges, Illumination
from rsdeploy.models.registry import MODELS
from rsdeploy.models.run import RUN_CONTENTS, Run, RunSettings
from rsdeploy.models.settings_file import configure
