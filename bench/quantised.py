"""A float bundle whose learned layers ONNX Runtime has quantised to int8."""

from dataclasses import replace
from pathlib import Path

from onnxruntime.quantization import CalibrationDataReader, QuantFormat, quantize_static

from rsdeploy.models import Run
from rsdeploy_export.staged import TorchRunner
from rsdeploy_runtime.core import Array, Scene, Window, checksum
from rsdeploy_runtime.model import Bundle, StageGraph

_STAGES = ("cnn.stem", "cnn", "gcn.stem", "gcn", "head", "fine.stem", "fine.mixed", "fine.head")


class _OneCell(CalibrationDataReader):
    def __init__(self, inputs: dict[str, Array]) -> None:
        self._inputs = iter([inputs])

    def get_next(self) -> dict[str, Array] | None:
        return next(self._inputs, None)


def write_quantised(run: Path, source: Path, target: Path) -> Path:
    """Calibrated on the run's first sample. Only the `onnxruntime` back end can run it."""
    trained, bundle = Run.load(run), Bundle.open(source)
    staged, files = trained.model.staged(), dict(bundle.files)
    graph = StageGraph(staged.stages)
    runner = TorchRunner(staged, graph.margins)
    scene = Scene.from_arrays(trained.samples[0]).matched(bundle.manifest.sensors, "the run")
    tensors = runner.run(runner.project(scene, Window.at(0, 0, staged.cell)))
    target.mkdir()
    for stage in (stage for stage in graph.stages if stage.name in _STAGES):
        margin, draft = graph.input_margin(stage), target / "draft.onnx"
        inputs = {
            n: graph.cropped(n, tensors[n], graph.margins[n], margin)[None] for n in stage.inputs
        }
        quantize_static(
            source / stage.graph, draft, _OneCell(inputs), QuantFormat.QDQ, per_channel=True
        )
        files[stage.graph] = draft.read_bytes()
        draft.unlink()
    checksums = {name: checksum(content) for name, content in files.items()}
    Bundle(target, replace(bundle.manifest, checksums=checksums), files).saved()
    return target
