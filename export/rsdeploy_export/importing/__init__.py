"""Users' ONNX graphs and patch classifiers, each as one layer from all bands to class scores."""

from rsdeploy_export.importing.band_axis import BAND_AXES
from rsdeploy_export.importing.convolutional import (
    convolutional_layer,
    refuse_whole_image_steps,
    with_free_sizes,
)
from rsdeploy_export.importing.deepness import DeepnessMetadata
from rsdeploy_export.importing.layouts import adapt_inputs, taken_bands
from rsdeploy_export.importing.onnx_files import read_onnx, without_argmax
from rsdeploy_export.importing.patch_modules import adapt_patch_module
from rsdeploy_export.importing.patches import PatchLayer
from rsdeploy_export.importing.scaling import InputScaling, ScaledBands, stated_scaling
from rsdeploy_export.importing.scores import ClassScores, OutputKind, find_output_kind
from rsdeploy_export.reach import Draw
