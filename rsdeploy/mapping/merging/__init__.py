"""One map from many scenes.

Each scene streams through the model on its own grid, as it would alone. Its tiles become ballots on
cells of the map, which wait in a scratch file until every scene that touches the cell has voted.
"""

from rsdeploy.mapping.merging.merged_writer import MergedMapWriter
from rsdeploy.mapping.merging.scene_files import files_of_scenes
from rsdeploy.mapping.merging.scene_set import SceneSet
