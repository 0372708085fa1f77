"""A STAC item with the Machine Learning Model extension, so that catalogues can list a bundle."""

import json
from typing import Any

from rsdeploy_runtime.core import Sensor, class_numbers, nanometres
from rsdeploy_runtime.model import MANIFEST, MODEL_GRAPH, Bundle

_SCHEMA = "https://stac-extensions.github.io/{}/schema.json"
_WORLD = [[-180, -90], [180, -90], [180, 90], [-180, 90], [-180, -90]]


def write_stac_item(bundle: Bundle) -> None:
    """Write `stac-item.json`. A model is tied to no place or time, so the item spans them all."""
    manifest = bundle.manifest
    name = "-".join(manifest.model.values())
    bands = {sensor: _bands(sensor, described) for sensor, described in manifest.sensors.items()}
    every_band = [band for listed in bands.values() for band in listed]
    extensions = ["mlm/v1.6.0", "classification/v2.0.0"]
    extensions += ["eo/v2.0.0"] * any("eo:center_wavelength" in band for band in every_band)
    properties = {
        "description": "A land-cover classifier. Run it with `rsdeploy predict`.",
        "datetime": None,
        "start_datetime": "1900-01-01T00:00:00Z",
        "end_datetime": "9999-12-31T23:59:59Z",
        "mlm:name": name,
        "mlm:architecture": manifest.model["name"],
        "mlm:tasks": ["semantic-segmentation"],
        "mlm:framework": "ONNX",
        "mlm:pretrained": False,
        "mlm:input": [
            {
                "name": sensor,
                "bands": [band["name"] for band in listed],
                "input": {
                    "shape": [len(listed), -1, -1],
                    "dim_order": ["bands", "height", "width"],
                    "data_type": "float32",
                },
            }
            for sensor, listed in bands.items()
        ],
        "mlm:output": [
            {
                "name": "classes",
                "tasks": ["semantic-segmentation"],
                "result": {
                    "shape": [-1, -1],
                    "dim_order": ["height", "width"],
                    "data_type": class_numbers(manifest.classes).dtype.name,
                },
                "classification:classes": [
                    # A name may hold only letters, digits and dashes.
                    {
                        "value": c.id,
                        "name": f"class-{c.id}",
                        "description": c.name,
                        "color_hint": c.color[1:].upper(),
                    }
                    for c in manifest.classes
                ],
            }
        ],
        "bands": every_band,
    }
    model = {"href": f"./{MANIFEST}", "type": "application/json", "roles": ["mlm:model"]}
    graph = {"href": f"./{MODEL_GRAPH}", "type": "application/octet-stream", "roles": ["data"]}
    item = {
        "type": "Feature",
        "stac_version": "1.1.0",
        "stac_extensions": [_SCHEMA.format(extension) for extension in extensions],
        "id": f"{name}-{bundle.digest[:8]}",
        "geometry": {"type": "Polygon", "coordinates": [_WORLD]},
        "bbox": [*_WORLD[0], *_WORLD[2]],
        "properties": properties,
        "links": [],
        "assets": {
            "model": {**model, "mlm:artifact_type": "rsdeploy.bundle", "bands": every_band},
            "onnx": graph,
        },
    }
    (bundle.path / "stac-item.json").write_text(json.dumps(item, indent=1) + "\n", encoding="utf-8")


def _bands(name: str, sensor: Sensor) -> list[dict[str, Any]]:
    bands: list[dict[str, Any]] = [{"name": f"{name}-{band + 1}"} for band in range(sensor.bands)]
    if (wavelengths := nanometres(sensor)) is not None:
        for band, wavelength in zip(bands, wavelengths, strict=True):
            band["eo:center_wavelength"] = round(wavelength / 1000, 6)
    return bands
