"""From layers to ONNX graphs of fixed shape."""

from rsdeploy_export.graphs.stage_graphs import GraphLayer, UserModuleLayer, export_graphs
from rsdeploy_export.graphs.torch_exporter import export_onnx
