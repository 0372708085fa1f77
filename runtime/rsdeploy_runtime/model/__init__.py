"""An exported model: its bundle, manifest, stages and costs. It knows nothing of scenes on disk."""

from rsdeploy_runtime.model.bundle import BUNDLE_CONTENTS, MANIFEST, Bundle, checksum, file_checksum
from rsdeploy_runtime.model.costs import Costs, LayerCost, summarise_costs
from rsdeploy_runtime.model.engine_plan import EnginePlan, NoKernelError
from rsdeploy_runtime.model.fingerprints import DIGEST_BYTES, digest_planes, fingerprint_pixels
from rsdeploy_runtime.model.kernel_table import (
    LARGEST_STEP,
    LARGEST_WEIGHT,
    STEPS_IN_ONE,
    KernelName,
)
from rsdeploy_runtime.model.manifest import FAMILIARITY, Manifest, Stage, extent
from rsdeploy_runtime.model.plan_file import PlanFile, projection_weights
from rsdeploy_runtime.model.provenance import Provenance
from rsdeploy_runtime.model.stage_graph import VALID, StageGraph, mask_name
from rsdeploy_runtime.model.stored_operators import (
    RECORDED_ON,
    OperatorStore,
    encode_operators,
)
from rsdeploy_runtime.model.superpixel_stages import (
    LINK_SIDE,
    NO_SEGMENT,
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
