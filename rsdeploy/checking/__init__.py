"""How good a map is: check points to visit, scores on labels, and areas with their margins."""

from rsdeploy.checking.change_answers import labels_of_change
from rsdeploy.checking.drawing_check_points import (
    allocate,
    design_fields,
    draw_stratified,
    measure_strata,
)
from rsdeploy.checking.estimator import Estimator
from rsdeploy.checking.other_random_samples import DESIGNS
from rsdeploy.checking.scoring import prepare_scoring, score_maps
from rsdeploy.checking.uncertain_places import choose_uncertain
