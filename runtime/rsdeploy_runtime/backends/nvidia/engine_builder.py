"""From an ONNX graph to a TensorRT engine, with either of NVIDIA's two packages."""

import functools
import importlib
import importlib.util
import math
import sys
from collections.abc import Collection
from typing import Any

from rsdeploy_runtime.backends.nvidia.driver import Gpu
from rsdeploy_runtime.core import (
    BundleError,
    UnavailableError,
    import_extra,
    install_command,
    one_line,
)
from rsdeploy_runtime.model import Stage, WholeGraph

_RTX_TARGET = "RTX 30-series GPUs and later"

_RTX = "tensorrt_rtx"
_EXTRAS = {"tensorrt": "tensorrt", _RTX: "tensorrt-rtx"}
# Below 12.0. On Turing (7.5) it has no float32 matrix product, and it leaves out Hopper (9.0).
_RTX_CAPABILITIES = ((8, 0), (8, 6), (8, 9))
_ON_SIGNS = ("xnor_conv", "xnor_sums")
_EXACT_IN_HALF = 2048  # Every whole number up to this one.


class TensorRt:
    """One of the packages, and what its engines depend on.

    Attributes:
        api: The module.
    """

    def __init__(self, package: str | None = None) -> None:
        installed = [n for n in _EXTRAS if sys.modules.get(n) or importlib.util.find_spec(n)]
        self.package = package or [*installed, _RTX][0]
        try:
            self.api: Any = import_extra(self.package, _EXTRAS[self.package])
        except (ImportError, OSError) as error:
            raise UnavailableError(
                f"{self.package} does not load: {one_line(error)}. Install it again."
            ) from error
        if self.package == "tensorrt" and int(self.api.__version__.split(".")[0]) < 10:
            raise UnavailableError(
                f"TensorRT {self.api.__version__} is too old: 10 or later is needed. On a Jetson, "
                f"install JetPack 6.1 or later; elsewhere, run: {install_command('tensorrt')}"
            )
        self.logger = _logger(self.api)

    def describe(self) -> dict[str, str]:
        """Name what an engine depends on. TensorRT for RTX finishes it on the GPU that loads it."""
        target = _RTX_TARGET if self.package == _RTX else Gpu().name
        return {"builder": self.package, "version": self.api.__version__, "target": target}

    def require_support(self, gpu: Gpu) -> None:
        """Refuse a GPU that this package's engines do not run on."""
        is_covered = gpu.capability in _RTX_CAPABILITIES or gpu.capability >= (12, 0)
        if self.package == _RTX and not is_covered:
            raise UnavailableError(
                f"TensorRT for RTX cannot run these engines on the {gpu.name}. Run "
                f"{install_command('tensorrt')}, and then `rsdeploy compile`; "
                "or use --backend cuda."
            )

    def build(self, graph: WholeGraph, content: bytes, halved: Collection[str]) -> bytes:
        """Return the serialized engine, with the named stages' convolutions in half precision."""
        api, builder = self.api, self.api.Builder(self.logger)
        # Strongly typed, so that TensorRT lowers no precision by itself.
        network = builder.create_network(1 << int(api.NetworkDefinitionCreationFlag.STRONGLY_TYPED))
        parser = api.OnnxParser(network, self.logger)
        if not parser.parse(content):
            raise self._refusal(graph, str(parser.get_error(0)))
        for stage in halved:
            self.halve_convolutions(network, f"{stage}/")  # A layer's name starts with its stage's.
        config = builder.create_builder_config()
        config.clear_flag(api.BuilderFlag.TF32)
        if hasattr(api.BuilderFlag, "STRICT_NANS"):  # NaN marks pixels without data.
            config.set_flag(api.BuilderFlag.STRICT_NANS)
        profile, least = builder.create_optimization_profile(), graph.inputs((1, 1))
        for name, shape in graph.inputs(graph.padded).items():
            profile.set_shape(name, least[name], shape, shape)
        config.add_optimization_profile(profile)
        engine = builder.build_serialized_network(network, config)
        if engine is None:
            raise self._refusal(graph, self.logger.last_error)
        return bytes(engine)

    def new_context(self, engine: Any) -> tuple[Any, Any]:
        """Return an execution context, or None if there cannot be one, and its settings."""
        if self.package != _RTX:
            return engine.create_execution_context(), None
        # By default it would change to other kernels, and so to another rounding, within a scene.
        settings = engine.create_runtime_config()
        eager = self.api.DynamicShapesKernelSpecializationStrategy.EAGER
        settings.dynamic_shapes_kernel_specialization_strategy = eager
        return engine.create_execution_context(settings), settings

    def halve_convolutions(self, network: Any, prefix: str) -> None:
        """Halve the convolutions whose names start so. Sums return to float32 for thresholds."""
        api = self.api
        layers = [network.get_layer(index) for index in range(network.num_layers)]
        for layer in layers:
            if layer.type != api.LayerType.CONVOLUTION or not layer.name.startswith(prefix):
                continue
            for index in range(layer.num_inputs):  # The graph makes the weights, and a bias of 0.
                layer.set_input(
                    index, network.add_cast(layer.get_input(index), api.float16).get_output(0)
                )
            sums = layer.get_output(0)
            restored = network.add_cast(sums, api.float32).get_output(0)
            for other in layers:
                for index in range(other.num_inputs):
                    if (used := other.get_input(index)) is not None and used.name == sums.name:
                        other.set_input(index, restored)

    def _refusal(self, graph: WholeGraph, cause: str) -> BundleError:
        return BundleError(
            f"{self.package} {self.api.__version__} cannot build {graph.file}: "
            f"{' '.join(cause.split())[:300]}. Upgrade it, or use another back end."
        )


def is_exact_in_half(stage: Stage) -> bool:
    """Tell whether a stage's convolutions only add up signs, and too few to be rounded."""
    layers = [call for call in stage.kernels if "weights" in call["arrays"]]
    return bool(layers) and all(
        call["kernel"] in _ON_SIGNS
        and 8 * math.prod(call["arrays"]["weights"]["shape"][1:]) <= _EXACT_IN_HALF
        for call in layers
    )


@functools.cache
def _logger(api: Any) -> Any:
    """Return a package's one logger, as TensorRT keeps the first that it is given."""

    class Quiet(api.ILogger):  # type: ignore[misc]
        last_error = "it gives no reason"

        def __init__(self) -> None:
            api.ILogger.__init__(self)

        def log(self, severity: Any, message: str) -> None:
            if int(severity) <= int(api.ILogger.ERROR):
                self.last_error = message

    return Quiet()
