"""What the models' presets have in common. A run stores its settings, so presets may change."""

from functools import partial
from typing import Any

from rsdeploy.models.base import Recipe

EDGE_SIZES: dict[str, Any] = {
    "projection": "mnf",
    "discriminants": 9,
    "prototypes": 24,
    "outliers": 8,
    "integers": True,
    "fine": [32, 16],
}
PAPER_SIZES = {**EDGE_SIZES, "projection": "pca", "discriminants": 0, "integers": False, "fine": []}

edge_recipe = partial(
    Recipe,
    epochs=1,
    weight_decay=0.05,
    feature_noise=0.1,
    gain_jitter=0.05,
    label_smoothing=0.01,
    class_balance=0.3,
    thin_object_share=0.05,
    relight_probability=0.2,
    scene_teacher=True,
    missing_sensors=True,
)
