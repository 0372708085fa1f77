"""`model.onnx`: a bundle's stages as one graph of standard operators, for scenes of any size."""

from rsdeploy_export.whole.composing import Composer
from rsdeploy_export.whole.files import add_whole_graph, classify_with_whole_graph
