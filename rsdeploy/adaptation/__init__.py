"""Domain adaptation: finding a shadow, and fitting what undoes it."""

from rsdeploy.adaptation.domain_samples import (
    DomainSamples,
    random_squares,
    sample_scene,
    sample_shadow,
    usable_bands,
)
from rsdeploy.adaptation.methods import METHODS, fit_adaptation
from rsdeploy.adaptation.shadows import detect_shadow, is_shadow, write_no_shadow
