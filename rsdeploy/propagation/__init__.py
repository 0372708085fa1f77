"""Label propagation by ZooBP, on a sparse graph of pixels."""

from rsdeploy.propagation.beliefs import Pair, identity
from rsdeploy.propagation.propagator import BLOCK, PropagationSettings, Propagator
