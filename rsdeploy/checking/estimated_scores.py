"""Estimates one map's areas and accuracy from labels that were drawn at random."""

from contextlib import closing
from dataclasses import replace

import numpy as np

from rsdeploy.checking.answered_check_points import sample_of_check_points
from rsdeploy.checking.drawing_check_points import measure_strata
from rsdeploy.checking.estimator import estimate_scores
from rsdeploy.checking.other_random_samples import sample_of_labels
from rsdeploy.labels import Ground, LabelSet
from rsdeploy.maps import open_map, require_clear_zero
from rsdeploy.results import EvaluateResult
from rsdeploy_runtime.core import InputError, PathLike


def design_of(labels: LabelSet, scene: str, stated: str | None, is_folder: bool) -> str | None:
    """Return how a scene's labels were drawn: as their file says, or else as the user states."""
    if labels.has_check_points(scene):
        if stated not in (None, "stratified"):
            raise InputError(
                f"The points of {labels.name} were drawn class by class, so they do not fit "
                f"--design {stated}. Leave it out."
            )
        if is_folder:
            raise InputError(
                f"{labels.name} holds check points, which stand for the ground of one map. Run "
                "`rsdeploy evaluate` on that map alone."
            )
        return "stratified"
    if stated and (files := labels.samples(scene)):
        raise InputError(
            f"The points of {files[0][0].name} are the map's least sure places, and no random "
            "sample. Draw check points with `rsdeploy sample`, without --uncertain."
        )
    return stated


def estimate_map(
    path: PathLike, scene: str, labels: LabelSet, ground: Ground, design: str
) -> EvaluateResult:
    """Return the estimates for the map of the scene with this name."""
    with open_map(path, ground) as opened:
        strata = measure_strata(opened)
        if labels.has_check_points(scene):
            sample = sample_of_check_points(opened, strata, labels.samples(scene))
        else:
            with closing(labels.on_grid(scene, opened.labels.name, opened.labels.grid)) as truth:
                labels.require_any([truth], str(path))
                sample = sample_of_labels(opened, strata, truth, design)
            labels.warn_of_unused([scene], str(path))
        scores = estimate_scores(replace(opened, names=labels.names), strata.areas, sample)
        known = {*opened.names, *np.flatnonzero(strata.pixels).tolist()}
        require_clear_zero(opened.raster, known, [entry["id"] for entry in scores["classes"]])
        labels.class_check(path).require_scorable(scores, known)
    return scores
