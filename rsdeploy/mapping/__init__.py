"""From a scene's files to a map's: on this machine or a cluster, and across interruptions."""

from rsdeploy.mapping.cluster import connect
from rsdeploy.mapping.job import MapJob, scene_fingerprint
from rsdeploy.mapping.mapping import MappedScene, Outputs, map_scene
from rsdeploy.mapping.runners import LocalRunner, Resources, Runner
