"""Estimates one map's areas and accuracy from labels that were drawn at random."""

from contextlib import closing
from dataclasses import replace

import numpy as np

from rsdeploy.checking.answered_check_points import sample_of_check_points
from rsdeploy.checking.change_answers import estimate_changes
from rsdeploy.checking.drawing_check_points import measure_strata
from rsdeploy.checking.estimator import Sample
from rsdeploy.checking.other_random_samples import sample_of_labels
from rsdeploy.labels import UNLABELLED, Ground, LabelSet
from rsdeploy.maps import MapFile, open_map, require_clear_zero
from rsdeploy.results import AreaEstimate, ClassArea, ClassScores, EvaluateResult
from rsdeploy_runtime.core import Array, InputError, PathLike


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


def estimate_scores(map: MapFile, mapped: Array, sample: Sample) -> EvaluateResult:
    """Estimate the scores of a map whose classes have these `mapped` areas.

    The estimates are for the ground that has a class in the map.
    """
    design, estimator, true, said, unsampled_share = sample
    on_map = said != UNLABELLED

    def share_of_map(part: Array) -> tuple[float, float]:
        share, margin = estimator.share_of_map(part, on_map)
        return share, margin + unsampled_share

    def area_of(numbers: Array) -> AreaEstimate:
        share, margin = share_of_map(np.isin(true, numbers))
        return {
            "mapped_hectares": map.areas.hectares(mapped[numbers].sum()),
            "estimated_hectares": map.areas.hectares(share * mapped.sum()),
            "margin_hectares": map.areas.hectares(margin * mapped.sum()),
            "mapped_share": float(mapped[numbers].sum() / mapped.sum()),
            "estimated_share": share,
            "margin_share": margin,
        }

    ids = np.union1d(true[on_map], np.flatnonzero(mapped))
    matrix = np.zeros((len(ids), len(ids)), int)
    cells = np.searchsorted(ids, true[on_map]), np.searchsorted(ids, said[on_map])
    np.add.at(matrix, cells, estimator.points[on_map].astype(int))
    classes, areas, chance = list[ClassScores](), list[ClassArea](), 0.0
    for number, points in zip(ids.tolist(), matrix.sum(axis=1).tolist(), strict=True):
        is_true, is_said = on_map & (true == number), said == number
        precision, recall = (
            estimator.share(is_true & is_said, whole) if whole.any() else (None, None)
            for whole in (is_said, is_true)
        )
        area = area_of(np.array([number]))
        chance += area["estimated_share"] * share_of_map(is_said)[0]
        classes.append(
            {
                "id": number,
                "name": map.name_of(number),
                "pixels": points,
                "precision": precision[0],
                "precision_margin": precision[1],
                "recall": recall[0],
                "recall_margin": recall[1],
            }
        )
        areas.append({"id": number, "name": map.name_of(number), **area})
    overall, margin = share_of_map(true == said)
    recalls = [entry["recall"] for entry in classes if entry["recall"] is not None]
    return {
        "pixels": int(matrix.sum()),
        "unclassified_pixels": int(estimator.points[~on_map].sum()),
        "overall_accuracy": overall,
        "overall_accuracy_margin": margin,
        "average_accuracy": sum(recalls) / len(recalls),
        "kappa": (overall - chance) / (1 - chance) if chance < 1 else None,
        "classes": classes,
        "confusion_matrix": matrix.tolist(),
        "design": design,
        "areas": areas,
        "changes": estimate_changes(map, ids, area_of),
        "failed": {},
    }
