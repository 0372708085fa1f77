"""Domain adaptation: finding a shadow, and fitting what undoes it."""

from rsdeploy.adaptation.domain_samples import DomainSamples, sample_flights, sample_shadow
from rsdeploy.adaptation.methods import METHODS, fit_adaptation
from rsdeploy.adaptation.shadows import detect_shadow, is_shadow, write_no_shadow
