"""Training that builds on another model: corrections with `--from`, and a U-Net as `--teacher`.

python -m bench.further_rounds [FOLDER [corrections|teacher ...]]
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import torch
from skimage import measure
from torch import Tensor, nn

from bench.data import bands_of, labels_of, scene_files
from bench.runs import mapped, missed, print_header, print_row, run_timed, trained
from bench.scenes import write_labels
from rsdeploy_export import export_module
from rsdeploy_runtime.core import Array
from rsdeploy_runtime.io import write_plain_raster

CORRECTED, SEEDS = 100, 3
_COMMAND = sys.executable, "-m", "rsdeploy"


def worst_patches(labels: Array, truth: Array) -> Array:
    """Mark `CORRECTED` wrong pixels, in the largest patches of one true class."""
    patches = measure.label(np.where(labels != truth, truth, 0)).ravel()
    sizes = np.bincount(patches) * (np.arange(patches.max() + 1) > 0)
    is_chosen = np.zeros(truth.size, bool)
    is_chosen[np.lexsort((patches, -sizes[patches]))[:CORRECTED]] = True
    return is_chosen.reshape(truth.shape)


def corrections(work: Path) -> dict[str, bool]:
    """Correct Slovenia's map from its test labels, and score the rest of those."""
    scene, train = scene_files("slovenia", work)["hsi"], labels_of("slovenia/blocks", "train")
    truth, rows = bands_of(labels_of("slovenia/blocks", "test"))[0], []
    print_header(
        ["Seed", "Corrections right", "Untouched, before", "After", "First round, s", "Second"]
    )
    for seed in range(SEEDS):
        first, second = work / f"first{seed}", work / f"second{seed}"
        command = *_COMMAND, "map", "--hsi", scene, "--seed", seed, "--overwrite"
        seconds = [run_timed(*command, "--labels", train, "-o", first)["seconds"]]
        before = bands_of(first / "map.tif")[0]
        is_corrected = worst_patches(before, truth)
        both = np.where(is_corrected, truth, bands_of(train)[0])
        labels = write_labels(work / "corrected.tif", both, scene)
        seconds.append(
            run_timed(*command, "--labels", labels, "--from", first, "-o", second)["seconds"]
        )
        after, is_untouched = bands_of(second / "map.tif")[0], (truth > 0) & ~is_corrected
        accuracies = (100 * float((said == truth)[is_untouched].mean()) for said in (before, after))
        rows.append([int((after == truth)[is_corrected].sum()), *accuracies, *seconds])
        print_row(seed, *rows[-1])
    right, before, after, first_seconds, second_seconds = np.mean(rows, axis=0)
    return {
        "corrections that stay": right >= 95,
        "the untouched ground": after >= before - 0.3,
        "the second round's time": second_seconds < first_seconds / 2,
    }


class UNet(nn.Module):
    """A small U-Net of three levels, which standardises its bands itself."""

    def __init__(self, bands: Array, classes: int) -> None:
        super().__init__()
        moments = bands.mean(axis=(1, 2), keepdims=True), bands.std(axis=(1, 2), keepdims=True)
        self.mean, self.deviation = (nn.Buffer(torch.from_numpy(part)) for part in moments)
        self.down = nn.ModuleList(map(_block, (len(bands), 16, 32), (16, 32, 64)))
        self.up = nn.ModuleList(map(_block, (96, 48), (32, 16)))
        self.head = nn.Conv2d(16, classes, 1)

    def forward(self, bands: Tensor) -> Tensor:
        levels = [self.down[0]((bands - self.mean) / self.deviation)]
        for block in self.down[1:]:
            levels.append(block(nn.functional.max_pool2d(levels[-1], 2)))
        values = levels.pop()
        for block in self.up:
            values = block(
                torch.cat([nn.functional.interpolate(values, scale_factor=2.0), levels.pop()], 1)
            )
        return self.head(values)


def _block(inputs: int, outputs: int) -> nn.Sequential:
    convolutions = (nn.Conv2d(width, outputs, 3, padding=1) for width in (inputs, outputs))
    return nn.Sequential(
        *(x for c in convolutions for x in (c, nn.BatchNorm2d(outputs), nn.ReLU()))
    )


def _export_unet(bands: Array, labels: Array, output: Path) -> None:
    """Train on crops around the labels, of which 0 is none."""
    torch.manual_seed(0)
    network, random = UNet(bands, int(labels.max())), np.random.default_rng(0)
    optimizer, places = torch.optim.Adam(network.parameters(), 0.002), np.argwhere(labels > 0)
    for _ in range(200):
        corners = random.choice(places, 8) - random.integers(32, size=(8, 2))
        crops = [
            np.s_[..., r : r + 32, c : c + 32] for r, c in corners.clip(0, min(labels.shape) - 32)
        ]
        inputs, wanted = (
            torch.from_numpy(np.stack([a[crop] for crop in crops])) for a in (bands, labels)
        )
        optimizer.zero_grad()
        nn.functional.cross_entropy(network(inputs), wanted.long() - 1, ignore_index=-1).backward()
        optimizer.step()
    export_module(network.eval(), hsi=bands, classes=["land", "water"], output=output)


def teacher(work: Path) -> dict[str, bool]:
    """A U-Net learns the flood's plots, and a student learns its map without any label."""
    scene = scene_files("flood", work)["hsi"]
    bands, folders = bands_of(scene), {name: work / name for name in ("U-Net", "Student")}
    if not (unet := folders["U-Net"] / "bundle").exists():
        unet.parent.mkdir(exist_ok=True)
        _export_unet(bands.astype(np.float32), bands_of(labels_of("flood/plots", "train"))[0], unet)
    stated = trained(folders["Student"], hsi=scene, teacher=unet)["teacher_agreement"]["share"]
    agreement = np.equal(*(mapped(folder, hsi=scene).labels for folder in folders.values())).mean()
    write_plain_raster(large := work / "large.tif", np.tile(bands, (1, 10, 10)))
    predict = *_COMMAND, "predict", "--hsi", large, "-o", work / "map.tif", "--overwrite"
    slow, fast = (run_timed(*predict, folder / "bundle")["seconds"] for folder in folders.values())
    print_header(["Agreement", "As stated", "U-Net, s", "Student, s", "Times as fast"])
    print_row(100 * agreement, 100 * stated, slow, fast, slow / fast)
    return {"the agreement": agreement >= 0.95, "the student's speed": slow >= 10 * fast}


def main(work: Path, names: list[str]) -> int:
    """Print Markdown tables, and return 1 if a target is missed."""
    work.mkdir(parents=True, exist_ok=True)
    parts = (part for part in (corrections, teacher) if not names or part.__name__ in names)
    misses = [name for part in parts for name in missed(part(work))]
    print(f"\nMissed: {'; '.join(misses)}" if misses else "\nNo target is missed.")
    return int(bool(misses))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        sys.exit(main(Path(sys.argv[1] if sys.argv[1:] else temporary), sys.argv[2:]))
