"""Files as surveyors have them. Every command opens its scenes through `opening`."""
