"""From a scene's files to a map's: on this machine or a cluster, and across interruptions."""

from rsdeploy.mapping.job import MapJob
from rsdeploy.mapping.map_writer import MappedScene, MapWriter
from rsdeploy.mapping.outputs import Outputs
from rsdeploy.mapping.runners import LocalRunner, Resources, Runner, open_runner
