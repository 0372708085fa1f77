"""What `predict` returns."""

from collections.abc import Collection
from dataclasses import asdict

from rsdeploy.mapping import (
    MappedScene,
    Runner,
)
from rsdeploy.results import PredictResult
from rsdeploy_runtime.core import (
    PixelCounts,
    peak_resident_bytes,
)
from rsdeploy_runtime.model import storable_stages, summarise_costs
from rsdeploy_runtime.pipeline import WorkTotals


def summarise(
    runner: Runner,
    mapped: Collection[MappedScene],
    failed: dict[str, str],
    job_hash: str,
    seconds: float,
) -> PredictResult:
    """Return the report of the finished maps, without scores."""
    manifest, work = runner.bundle.manifest, WorkTotals()
    for scene in mapped:
        work.add(scene.work)
    pixels = sum(scene.pixels for scene in mapped)
    resumed = sum(scene.resumed_pixels for scene in mapped)
    counts = PixelCounts.total(scene.pixel_counts for scene in mapped)
    contributions = next((scene.contributions for scene in mapped), None)
    cells = {origin: work.cells[origin] for origin in ("precomputed", "computed")}
    origins = [origin for origin, count in cells.items() if count] or ["computed"]
    origin = "mixed" if len(origins) > 1 else origins[0]
    return {
        "job": job_hash,
        **runner.description,
        "model": manifest.model,
        "provenance": asdict(manifest.provenance) if manifest.provenance else None,
        "scenes": len(contributions or mapped),
        "contributions": contributions,
        "pixels": pixels,
        "resumed_pixels": resumed,
        "classified_pixels": counts.classified,
        "no_data_pixels": pixels - counts.with_data - counts.cloud,
        "cloud_pixels": counts.cloud,
        "unseen_pixels": counts.unseen,
        "unsure_pixels": counts.unsure,
        "unfamiliar_share": counts.unfamiliar_share if manifest.has_familiarity else None,
        "calibrated": manifest.calibrated,
        "seconds": seconds,
        "pixels_per_second": sum(scene.read_pixels for scene in mapped) / seconds,
        "peak_memory_bytes": peak_resident_bytes(),
        **summarise_costs(manifest.costs),
        "stage_seconds": dict(work.seconds),
        "operators": origin if storable_stages(manifest.stages) else "none",
        "operator_cells": cells,
        "has_stored_operators": manifest.operators is not None,
        "max_memory_bytes": runner.resources.budget,
        "failed": failed,
        "scores": None,
    }
