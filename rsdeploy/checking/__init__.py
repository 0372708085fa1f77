"""How good a map is: check points to visit, scores on labels, and areas with their margins."""

from rsdeploy.checking.check_points import sample_of_check_points
from rsdeploy.checking.estimates import Estimator, estimate_scores
from rsdeploy.checking.map_scores import prepare_scoring, score_maps
from rsdeploy.checking.stated_designs import DESIGNS, sample_of_labels
from rsdeploy.checking.strata import allocate, design_fields, draw_stratified, measure_strata
from rsdeploy.checking.uncertain import choose_uncertain
