"""Where a bundle came from."""

from dataclasses import dataclass
from typing import TypedDict


@dataclass(frozen=True)
class Provenance:
    """Maps and reports carry it too.

    Attributes:
        rsdeploy_version: The release that exported the bundle, on `date` (UTC, as 2025-12-31).
        name: With `version`, what the user called it.
        labels_checksum: SHA-256 of the places and classes of the training labels.
        accuracy: The overall accuracy that cross-validation stated.
    """

    rsdeploy_version: str
    date: str
    name: str | None = None
    version: str | None = None
    labels_checksum: str | None = None
    accuracy: float | None = None

    @property
    def tags(self) -> dict[str, str]:
        """What is known, as a raster's metadata."""
        known = {key: value for key, value in vars(self).items() if value is not None}
        return {f"MODEL_{key.upper()}": str(value) for key, value in known.items()}


class ImportedModel(TypedDict):
    """What export found in a user's ONNX file or PyTorch module.

    Attributes:
        reach: How far a pixel's class looks, in pixels.
        patch: The side of a patch classifier's patches; None for a fully convolutional model.
        not_dense: Why a patch classifier runs on batches of patches; None if it is dense.
        outputs: What its outputs were found to be, such as `logits` or `probabilities`.
        has_background: Whether the first class has no output, and is what the others leave.
        threshold: The probability that the second of two classes needs, if the model states one.
        scaling: What the bundle does to values before the model gets them; None for nothing.
    """

    reach: int
    patch: int | None
    not_dense: str | None
    outputs: str
    has_background: bool
    threshold: float | None
    scaling: str | None
