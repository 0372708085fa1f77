"""From scenes' files to a map's: on this machine or a cluster, and across interruptions."""

import importlib
from typing import TYPE_CHECKING, Any

from rsdeploy.mapping.job import MapJob
from rsdeploy.mapping.map_writer import Imagery, MappedScene
from rsdeploy.mapping.outputs import Outputs, names_a_file
from rsdeploy.mapping.runners import LocalRunner, Resources, Runner, open_runner
from rsdeploy.mapping.scene_writer import SceneMapWriter

if TYPE_CHECKING:
    from rsdeploy.mapping.merging import MergedMapWriter, SceneSet, files_of_scenes
    from rsdeploy.mapping.repeated_scenes import RepeatedScenes, repeated_scenes_of

_FOR_MANY_SCENES = {
    **dict.fromkeys(("MergedMapWriter", "SceneSet", "files_of_scenes"), "merging"),
    **dict.fromkeys(("RepeatedScenes", "repeated_scenes_of"), "repeated_scenes"),
}


def __getattr__(name: str) -> Any:
    """Import what only many scenes need on first use, so that one scene starts no later."""
    if name not in _FOR_MANY_SCENES:
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
    return getattr(importlib.import_module(f"{__name__}.{_FOR_MANY_SCENES[name]}"), name)
