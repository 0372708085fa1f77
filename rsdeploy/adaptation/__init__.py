"""Domain adaptation: finding a shadow, and fitting what undoes it."""
