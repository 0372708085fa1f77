"""`model.onnx`: a bundle's stages as one graph of standard operators, for scenes of any size."""

from rsdeploy_export.whole_graph.composing import Composer
