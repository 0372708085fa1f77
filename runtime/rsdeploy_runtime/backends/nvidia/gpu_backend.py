"""What the GPU back ends share: the whole graph gets one upload, one run and one download."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Mapping

from rsdeploy_runtime.backends.base import Backend
from rsdeploy_runtime.core import Array, UnavailableError
from rsdeploy_runtime.model import Bundle, WholeGraph


def whole_graph(bundle: Bundle) -> WholeGraph:
    """Return the graph that a GPU runs, and refuse a bundle that lacks it."""
    whole = WholeGraph(bundle.manifest)
    if whole.file not in bundle.manifest.checksums:
        raise UnavailableError(
            f"The bundle {bundle.path} has no {whole.file}, which a GPU needs. Run `rsdeploy "
            f"compile {bundle.path}` where the train extra is installed, or use --backend native."
        )
    return whole


class GpuBackend(Backend, ABC):
    """Opening one runs the graph once, so that a GPU that cannot is refused at once.

    Attributes:
        turn: To be held from writing `inputs` until the outputs have been read. Threads read the
            scene while they wait for it.
        inputs: The graph's inputs in the host's memory, at first all 0.
        size: The bytes that inputs and outputs take there.
    """

    inputs: dict[str, Array]
    size: int

    def __init__(self, bundle: Bundle) -> None:
        super().__init__(bundle)
        self.whole, self.turn = whole_graph(bundle), threading.Lock()
        self.input_shapes = self.whole.inputs(self.whole.padded)
        self.output_shapes = self.whole.outputs(self.whole.padded)

    @abstractmethod
    def run(self) -> Mapping[str, Array]:
        """Run the graph on `inputs`. The outputs last until the next call."""
