"""`rsdeploy compile`."""

from functools import partial
from typing import Any

from rsdeploy.progress import Progress, silent
from rsdeploy_runtime.bundle.folder import Bundle
from rsdeploy_runtime.gpu.engines import build_engines
from rsdeploy_runtime.outputs import PathLike


def compile(bundle: PathLike, *, half: bool = False, progress: Progress = silent) -> dict[str, Any]:
    """Build the bundle's TensorRT engines for this machine, in place of any that it has.

    With `half`, the layers that stay exact in half precision run in it.

    Returns `builder`, `version`, `target`, `half` (those stages), `count` and `bytes`.
    """
    return build_engines(Bundle.open(bundle), half, partial(progress, "Building engines"))
