"""From a user's PyTorch module to a bundle."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from itertools import groupby
from pathlib import Path
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from rsdeploy_export.bundling import seal_bundle
from rsdeploy_export.graphs import UserModuleLayer, export_onnx
from rsdeploy_export.importing import (
    Draw,
    OutputKind,
    PatchLayer,
    adapt_patch_module,
    refuse_whole_image_steps,
    stated_scaling,
)
from rsdeploy_export.layers import PRECISIONS, Chain, ConvBlock, Layer, MaxPool, Precision, crop
from rsdeploy_export.reach import Geometry, measure
from rsdeploy_export.user_models import UserModel
from rsdeploy_runtime.core import (
    LARGEST_CLASS,
    BundleError,
    InputError,
    LandClass,
    PathLike,
    Scene,
    check_counts,
    checks_arguments,
    default_color,
    new_folder,
    one_line,
    sensor_inputs,
    warn,
)
from rsdeploy_runtime.model import BUNDLE_CONTENTS, Costs, ImportedModel, summarise_costs

_STAGES = (ConvBlock, nn.MaxPool2d, nn.ReLU)


class BinaryBlock(ConvBlock):
    """An unpadded convolution, batch norm, and a sign or, at 32-bit activations, a ReLU.

    Args:
        inputs: Channels in.
        outputs: Channels out.
        size: The kernel's side; odd.
        dilation: The distance between its taps.
        precision: `1w1a`, `1w32a`, `32w1a` or `32w32a`. At `1w1a` the input should be signs.
        first: Whether it sees measurements, and so keeps float weights.
    """

    def __init__(
        self,
        inputs: int,
        outputs: int,
        size: int = 1,
        *,
        dilation: int = 1,
        precision: str = "1w1a",
        first: bool = False,
    ) -> None:
        if precision not in PRECISIONS or size % 2 == 0:
            raise InputError(
                f"A block needs an odd size, and a precision from {', '.join(PRECISIONS)}."
            )
        super().__init__(inputs, outputs, PRECISIONS[precision], size, dilation, first)


class ModuleExport(Costs, ImportedModel):
    """What `export_module` returns. The costs and `agreement` are as from `rsdeploy.export`."""

    agreement: dict[str, float]


@checks_arguments
def export_module(
    module: nn.Module,
    *,
    output: PathLike,
    classes: Iterable[str] | Mapping[int, str],
    hsi: ArrayLike | None = None,
    lidar: ArrayLike | None = None,
    sar: ArrayLike | None = None,
    sensor: Mapping[str, Any] | None = None,
    patch: int | None = None,
    input_mean: ArrayLike | None = None,
    input_std: ArrayLike | None = None,
    overwrite: bool = False,
) -> ModuleExport:
    """Turn a module into a bundle, and check that against PyTorch. The module is not changed.

    Args:
        module: From (batch, bands, rows, columns) to a score for each class and pixel. It gets all
            sensors' bands in the order hsi, lidar, sar, `sensor`, in the files' own units. It may
            pad or not.
        output: The folder for the bundle.
        classes: Names in the order of the module's outputs, numbered from 1; or names by number.
            One output is two classes: the background, and then the one that it scores.
        hsi: A typical piece of a scene, as (bands, rows, columns). Its mean stands in for no data.
        lidar: The LiDAR rasters of that piece.
        sar: The SAR rasters of that piece.
        sensor: The arrays of further sensors, by `NAME` or `NAME:KIND`.
        patch: For a patch classifier, its patches' side. It then turns (batch, bands, side, side)
            or (batch, 1, bands, side, side) into (batch, classes). At 1, also (batch, bands).
        input_mean: With `input_std`, for a module that takes (value - mean) / std. Each is one
            number, or one for every band. The bundle then does that scaling.
        input_std: What the module's input is divided by, after `input_mean` is subtracted.
        overwrite: Whether to replace an existing bundle.
    """
    check_counts(patch=patch)
    name = type(module).__name__
    model = UserModel(name, Scene.from_inputs(sensor_inputs(hsi, lidar, sar, sensor)))
    model.add_scaling(stated_scaling(input_mean, input_std))
    names = dict(classes) if isinstance(classes, Mapping) else dict(enumerate(classes, start=1))
    if not all(0 <= number <= LARGEST_CLASS for number in names):
        raise InputError(f"Class numbers run from 0 to {LARGEST_CLASS}. Number `classes` again.")
    described = [LandClass(int(n), str(text), default_color(n)) for n, text in names.items()]
    blocks = [block for block in module.modules() if isinstance(block, ConvBlock)]
    bits = Precision(any(b.binary_weights for b in blocks), any(b.signs for b in blocks))
    precision = next(key for key in PRECISIONS if PRECISIONS[key] == bits)
    with (
        new_folder(Path(output), [], overwrite, BUNDLE_CONTENTS) as folder,
        torch.random.fork_rng([]),
    ):
        try:
            layers: Sequence[Layer]
            if patch:
                bands = sum(model.bands.values())
                adapted, original = adapt_patch_module(_folded(_copied(module)), bands, patch)
                layers, kind = [PatchLayer(adapted, model.draw, original)], None
            else:
                layers, kind = _convolutional_layers(_copied(module), model.draw, name)
            model.add_network(*layers)
            model.add_class_scores(len(described), kind=kind)
            # No refusal, as a network may be exported before training, to see what it costs.
            if cause := model.why_one_class(sum(p.numel() for p in module.parameters())):
                warn(cause)
            bundle, agreement = model.write(folder, precision, described)
        except torch.onnx.OnnxExporterError as error:
            raise BundleError(
                f"PyTorch cannot export {name} to ONNX: {one_line(error)[:200]}. "
                "Replace that operation."
            ) from error
        bundle = seal_bundle(bundle)
    return {**summarise_costs(bundle.manifest.costs), **model.facts(), "agreement": agreement}


class _Cropped(UserModuleLayer):
    """A module without the border that its padding has touched."""

    def __init__(self, module: nn.Module, geometry: Geometry) -> None:
        super().__init__(geometry.channels, geometry.reach)
        self.module, self.border = module, geometry.reach - geometry.shrink
        self.step = geometry.step

    def forward(self, values: Tensor) -> Tensor:
        return crop(self.module(values.clone()), self.border)  # It may work in place.


def _copied(module: nn.Module) -> nn.Module:
    try:
        return copy.deepcopy(module).cpu().float().eval()
    except (RuntimeError, TypeError) as error:
        raise InputError(
            f"{type(module).__name__} cannot be copied: {one_line(error)[:100]}. Remove its hooks; "
            "for weight_norm, use the one in torch.nn.utils.parametrizations."
        ) from error


def _convolutional_layers(
    module: nn.Module, draw: Draw, name: str
) -> tuple[Sequence[Layer], OutputKind | None]:
    """Return a module's layers, and what they give if that is known. It must allow tiling."""
    folded = _folded(copy.deepcopy(module))
    refuse_whole_image_steps(
        folded, lambda image: export_onnx(folded, (image.clone(),)), draw, name
    )
    geometry = measure(folded, draw, name)
    children = _children(module)
    if geometry.step == 1 and any(isinstance(child, ConvBlock) for child in children):
        # The runtime takes the softmax of the scores, so a final one is left out.
        has_softmax = type(children[-1]) in (nn.Softmax, nn.LogSoftmax) and children[-1].dim == 1
        if layers := _split(children[:-1] if has_softmax else children, draw):
            return layers, OutputKind.LOGITS if has_softmax else None
    return [_Cropped(folded, geometry)], None


def _children(module: nn.Module) -> list[nn.Module]:
    """List a sequence's layers, nested ones too, without those that do nothing in evaluation."""
    if type(module) is nn.Sequential:
        return [layer for child in module for layer in _children(child)]
    return [] if type(module) in (nn.Identity, nn.Dropout, nn.Dropout2d) else [module]


def _split(children: list[nn.Module], draw: Draw) -> list[Layer] | None:
    """Cut a sequence with our blocks into stages that the engine can have kernels for.

    Each block, maximum pool and ReLU is a stage, and so is each run of other layers between them.
    """
    layers: list[Layer] = []

    @torch.no_grad()
    def draw_here(side: int) -> Tensor:
        before = Chain(*layers) if layers else None
        values: Tensor = before(draw(side + 2 * before.reach)) if before else draw(side)
        return values

    def fits(block: ConvBlock) -> bool:
        has_signs = bool(layers) and layers[-1].signs
        gives_scores = block is children[-1]  # Scores must be floats.
        return not (block.signs and gives_scores) and (
            not block.binary_weights or block.on_signs == has_signs
        )

    def add_stage(run: list[nn.Module]) -> bool:
        part = _folded(nn.Sequential(*run))
        try:
            geometry = measure(part, draw_here, "A part")
        except InputError:  # Such as a change of scale that a later run undoes.
            return False
        is_pool = [*map(type, run)] == [nn.MaxPool2d] and _is_plain_pool(run[0])
        signs = bool(layers) and layers[-1].signs
        layers.append(
            MaxPool(geometry.channels, geometry.reach, signs)
            if is_pool and not (signs and run[0] is children[-1])
            else _Cropped(part, geometry)
        )
        return geometry.step == 1

    for stands_alone, group in groupby(children, lambda child: isinstance(child, _STAGES)):
        for run in [[child] for child in group] if stands_alone else [list(group)]:
            if isinstance(block := run[0], ConvBlock) and fits(block):
                layers.append(block.fold())
            elif not add_stage(run):
                return None
    return layers


def _is_plain_pool(pool: Any) -> bool:
    return pool.stride == pool.dilation == 1 and pool.kernel_size in range(1, 99, 2)


def _folded(module: nn.Module) -> nn.Module:
    """Return the module with our blocks in their deployed form."""
    if isinstance(module, Layer):
        return module.fold()
    for name, child in list(module._modules.items()):
        setattr(module, name, None if child is None else _folded(child))
    return module.eval()
