"""Train, export and run land-cover classifiers. Each function is one command.

The names below, and the types in `rsdeploy.results`, are the public interface. Other submodules
may change in any release.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rsdeploy.commands.adapt import adapt
    from rsdeploy.commands.bench import bench
    from rsdeploy.commands.change import change
    from rsdeploy.commands.compare import compare
    from rsdeploy.commands.compile import compile
    from rsdeploy.commands.demo import demo
    from rsdeploy.commands.evaluate import evaluate
    from rsdeploy.commands.export import export
    from rsdeploy.commands.inspect import inspect
    from rsdeploy.commands.map import map
    from rsdeploy.commands.polygons import polygons
    from rsdeploy.commands.predict import predict
    from rsdeploy.commands.propagate import propagate
    from rsdeploy.commands.sample import sample
    from rsdeploy.commands.train import train
    from rsdeploy_runtime import RsdeployError, RsdeployWarning

__all__ = [
    "RsdeployError",
    "RsdeployWarning",
    "adapt",
    "bench",
    "change",
    "compare",
    "compile",
    "demo",
    "evaluate",
    "export",
    "inspect",
    "map",
    "polygons",
    "predict",
    "propagate",
    "sample",
    "train",
]

_TRAINING = ("torch", "safetensors", "scipy", "skimage", "sklearn")
_NEEDS = {
    "adapt": ("scipy",),
    "propagate": ("scipy",),
    "train": _TRAINING,
    "export": ("torch", "safetensors", "scipy", "onnx"),
    "map": (*_TRAINING, "onnx"),
    "compare": (*_TRAINING, "onnx", "matplotlib"),
    "demo": (*_TRAINING, "onnx", "tensorly", "PIL"),
}


def __getattr__(name: str) -> Any:
    """Import a command on first use, so that those for the device never load PyTorch."""
    if name not in __all__:
        raise AttributeError(f"module 'rsdeploy' has no attribute '{name}'")
    if name in ("RsdeployError", "RsdeployWarning"):
        return getattr(importlib.import_module("rsdeploy_runtime"), name)
    from rsdeploy_runtime.core import import_extra

    for module in _NEEDS.get(name, ()):
        import_extra(module, "formats" if name in ("adapt", "propagate") else "train")
    return getattr(importlib.import_module(f"rsdeploy.commands.{name}"), name)
