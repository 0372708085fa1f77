"""The algorithms, with a file for each. `parameters.py` has what several of them take."""

from rsdeploy_qgis.algorithms.change import Change
from rsdeploy_qgis.algorithms.check_points import CheckPoints
from rsdeploy_qgis.algorithms.evaluate import Evaluate
from rsdeploy_qgis.algorithms.map import Map
from rsdeploy_qgis.algorithms.polygons import Polygons
from rsdeploy_qgis.algorithms.predict import Predict
from rsdeploy_qgis.algorithms.set_up import SetUp

ALGORITHMS = (Map, Predict, Change, CheckPoints, Evaluate, Polygons, SetUp)
