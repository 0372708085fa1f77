"""Training for sensors that may be missing: which sets of them suffice, and filling in the rest."""
