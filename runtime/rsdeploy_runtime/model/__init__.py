"""An exported model: its bundle, manifest, stages and costs. It knows nothing of scenes on disk."""

from rsdeploy_runtime.model.affine_stages import with_affine_kernels
from rsdeploy_runtime.model.bundle import BUNDLE_CONTENTS, Bundle
from rsdeploy_runtime.model.costs import Costs, LayerCost, summarise_costs
from rsdeploy_runtime.model.engine_steps import (
    LARGEST_STEP,
    LARGEST_WEIGHT,
    MOST_FLOAT_TAPS,
    PACKED_CONVOLUTIONS,
    STEPS_IN_ONE,
    KernelCall,
    kernel_calls,
    stage_plan,
)
from rsdeploy_runtime.model.manifest import (
    COARSE,
    FAMILIARITY,
    MANIFEST,
    Manifest,
    Stage,
    StoredOperators,
)
from rsdeploy_runtime.model.migrations import add_model_graph, migrate_sensors
from rsdeploy_runtime.model.plan_file import PlanFile
from rsdeploy_runtime.model.provenance import ImportedModel, Provenance
from rsdeploy_runtime.model.sessions import import_onnxruntime, open_session
from rsdeploy_runtime.model.stage_graph import VALID, StageGraph, mask_name
from rsdeploy_runtime.model.superpixel_stages import (
    LINK_SIDE,
    NO_SEGMENT,
    OPERATOR_FILES,
    adjacency_stage,
    node_mean_stage,
    node_spread_stage,
    operator_macs,
    segment_mean_stage,
    segment_stage,
    storable_stages,
)
from rsdeploy_runtime.model.whole_graph import (
    LABELS,
    MODEL_GRAPH,
    OPERATOR_GRAPH,
    PROBABILITIES,
    USE_STORED,
    TensorShapes,
    WholeGraph,
    stored_input,
)
