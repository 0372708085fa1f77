"""What every reader of shapes returns, and how one of a file's layers is chosen."""

from collections.abc import Sequence

from rsdeploy_runtime.core import Array, InputError

LayerContent = tuple[str | None, Array, dict[str, Array]]
"""The coordinate system, the shapes as WKB, and each field by its name."""


class SeveralLayersError(InputError):
    """A file holds several layers, sheets or files of shapes, and none was named."""

    layers: Sequence[str] = ()


def chosen_layer(layers: Sequence[str], wanted: str | None, name: str, kind: str) -> str:
    """Return the wanted layer, or the only one. `kind` is what the file `name` calls its layers."""
    if wanted in layers or (not wanted and len(layers) == 1):
        return wanted or layers[0]
    if not layers:
        raise InputError(f"{name} holds no {kind}. Name a file with polygons or points.")
    file = name.removesuffix(f":{wanted}")
    message = f"{file} has these {kind}: {', '.join(layers)}. Name one, like {file}:{layers[0]}"
    if wanted:
        raise InputError(message)
    error = SeveralLayersError(message)
    error.layers = layers
    raise error
