"""Binary layers, and the way from a PyTorch module to a bundle.

The names below are the public interface. Submodules may change in any release.
"""

from rsdeploy_runtime.core import import_extra

for _module in ("torch", "onnx"):
    import_extra(_module, "train")

from rsdeploy_export.modules import BinaryBlock, export_module  # noqa: E402

__all__ = ["BinaryBlock", "export_module"]
