"""Which places of a map to visit, and what the answers from there say of its areas and accuracy."""

from rsdeploy.fieldwork.estimates import DESIGNS, Estimator, estimate_scores
from rsdeploy.fieldwork.origins import warn_of_another_design, warn_of_other_strata
from rsdeploy.fieldwork.strata import allocate, draw_stratified, measure_strata
from rsdeploy.fieldwork.uncertain import choose_uncertain

__all__ = [
    "DESIGNS",
    "Estimator",
    "allocate",
    "choose_uncertain",
    "draw_stratified",
    "estimate_scores",
    "measure_strata",
    "warn_of_another_design",
    "warn_of_other_strata",
]
