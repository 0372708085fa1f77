"""Streams a scene through workers in bounded memory: the plan, the schedule and the threads."""

from rsdeploy_runtime.pipeline.bundle_pipeline import BundlePipeline, WorkTotals
from rsdeploy_runtime.pipeline.camera_lines import CameraLines, LineModel
from rsdeploy_runtime.pipeline.camera_settings import CameraSettings
from rsdeploy_runtime.pipeline.dask_maps import SentPipeline, is_lazy, lazy_map
from rsdeploy_runtime.pipeline.memory_plan import (
    CELLS_IN_TILE,
    DEFAULT_BUDGET,
    MB,
    MemoryEstimate,
    MemoryPlan,
    Wanted,
)
from rsdeploy_runtime.pipeline.operators.recording import precompute
from rsdeploy_runtime.pipeline.schedule import Block, TileLayout
from rsdeploy_runtime.pipeline.streaming import TileWorker, ToDo, stream_tiles, whole_tile
from rsdeploy_runtime.pipeline.worker_choice import classifying_worker
