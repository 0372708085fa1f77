"""What a further round changed of an earlier run's map."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rsdeploy.maps import HECTARE, PixelAreas
from rsdeploy.models import Model
from rsdeploy.results import Changes, ClassChange
from rsdeploy.scene_statistics import SceneWindow
from rsdeploy.training.calibration import class_map, scores_on
from rsdeploy.training.corrections import EarlierRound
from rsdeploy_export.staged import TorchRunner
from rsdeploy_runtime.core import Array, LandClass

Maps = Mapping[SceneWindow, Array]


def describe_changes(
    earlier: EarlierRound, model: Model[Any], maps: Maps, classes: Sequence[LandClass]
) -> Changes:
    """Return what the finished model changes.

    `maps` has its classes on the ground as indices, from before its familiarity was fitted.
    """
    runner, before, after = TorchRunner(model.staged()), earlier.maps, dict(maps)
    for area, classes_now in maps.items():
        if ((before[area] < 0) & (classes_now >= 0)).any():  # That ground may still be unseen.
            after[area] = class_map(*scores_on(runner, earlier.sites, area))
    changed = sum(np.count_nonzero(before[area] != after[area]) for area in maps)
    compared = sum(np.count_nonzero((before[area] >= 0) | (after[area] >= 0)) for area in maps)
    return {
        "classes": _class_changes(earlier, after, classes),
        "is_sampled": not earlier.ground.is_whole,
        "changed_share": float(changed / max(compared, 1)),
        "corrections": len(earlier.corrections),
        "corrections_kept": _count_kept_corrections(earlier, runner),
        "held_out": earlier.held_out_accuracy,
        "test": None,
    }


def _class_changes(
    earlier: EarlierRound, after: Maps, classes: Sequence[LandClass]
) -> list[ClassChange]:
    by_site = [PixelAreas(site.scene.grid) for site in earlier.sites]
    pixels, square_metres = np.zeros((2, 2, len(classes)))
    for index, maps in enumerate((earlier.maps, after)):
        for (site, window), said in maps.items():
            said, sizes = said[said >= 0], by_site[site].of(window)[said >= 0]
            pixels[index] += np.bincount(said, minlength=len(classes))
            square_metres[index] += np.bincount(said, sizes, len(classes))
    pixels, hectares = (
        pixels * earlier.ground.weight,
        square_metres * earlier.ground.weight / HECTARE,
    )
    has_hectares = all(areas.is_known for areas in by_site)
    return [
        {
            "id": entry.id,
            "name": entry.name,
            "pixels_before": round(pixels[0, index]),
            "pixels_after": round(pixels[1, index]),
            "hectares_before": float(hectares[0, index]) if has_hectares else None,
            "hectares_after": float(hectares[1, index]) if has_hectares else None,
        }
        for index, entry in enumerate(classes)
    ]


def _count_kept_corrections(earlier: EarlierRound, runner: TorchRunner) -> int:
    """Count the corrections that the new model gets right."""
    kept, sites, places = 0, earlier.corrections[:, 0], earlier.corrections[:, 1:]
    for area in earlier.labelled.areas:
        is_inside = ((places >= area.window[:2]) & (places < area.window[2:])).all(axis=1)
        is_inside &= sites == area.site
        if is_inside.any():
            rows, columns = (places[is_inside] - area.window[:2]).T
            said = class_map(*scores_on(runner, earlier.sites, area))[rows, columns]
            kept += int(np.count_nonzero(said == earlier.corrected_classes[is_inside]))
    return kept
