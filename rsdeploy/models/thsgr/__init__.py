"""THSGR: convolutional encoders, a graph for each pixel, a modulator and a mean forward."""
