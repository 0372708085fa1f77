"""What `inspect` returned, for a terminal."""

from rsdeploy.reports.numbers import Data, ranges
from rsdeploy.reports.terminal_tables import COST_TITLES, cost_cells, print_costs, print_table

_MOST_NAMES = 30


def print_description(data: Data) -> None:
    """Print a description of any kind."""
    printers = {"raster": _raster, "folder": _folder, "bundle": _bundle, "shapes": _shapes}
    printers.get(data["kind"], _system)(data)


def _folder(data: Data) -> None:
    rows = [
        (name, file["rows"], file["columns"], file["bands"], file["dtype"], _crs_name(file["crs"]))
        for name, file in data["scenes"].items()
    ]
    print_table(("Scene", "Rows", "Columns", "Bands", "Type", "CRS"), rows)
    for name, error in data["failed"].items():
        print(f"{name} cannot be used. {error}")


def _crs_name(crs: str | None) -> str:
    """Return a coordinate system's code or name, as its WKT is too long for a table."""
    return crs.split('"')[1] if crs and '"' in crs else crs or "none"


def _raster(data: Data) -> None:
    print(f"{data['driver']}, {data['rows']:,} rows x {data['columns']:,} columns")
    print(f"{_bands(data)}, {data['dtype']}")
    for key in ("scale", "offset", "nodata", "crs", "transform", "block", "compression"):
        print(f"{key}: {'none' if data[key] is None else data[key]}")
    _classes(data)


def _bundle(data: Data) -> None:
    print("{name}, {preset} preset, {precision}".format(**data["model"]))
    for key, value in (data["provenance"] or {}).items():
        if value is not None:
            print(f"{key.replace('_', ' ')}: {f'{value:.1%}' if key == 'accuracy' else value}")
    for name, sensor in data["sensors"].items():
        size = f", pixels of {sensor['pixel_size']:g} m" if sensor["pixel_size"] else ""
        print(f"{name} ({sensor['kind']}): {_bands(sensor)}{size}")
    print(f"reach: {data['reach']} pixels")
    print(f"confidence: {'calibrated' if data['calibrated'] else 'not cross-validated'}")
    if data["operators"]:
        print("operators: for a scene of {rows:,} x {columns:,}".format(**data["operators"]))
    if data["engines"]:
        print("engines: by {builder} {version}, for {target}".format(**data["engines"]))
    _classes(data)
    rows = [
        (c["name"], c["kind"], f"{c['weight_bits']}w{c['activation_bits']}a", *cost_cells(c))
        for c in data["layers"]
    ]
    print_table(("Layer", "Kind", "Bits", *COST_TITLES), rows)
    print_costs(data)


def _shapes(data: Data) -> None:
    print(f"{data['count']:,} shapes, crs: {data['crs'] or 'none'}")
    rows = [(name, field["distinct"], field["empty"]) for name, field in data["fields"].items()]
    print_table(("Field", "Distinct values", "Empty"), rows)


def _system(data: Data) -> None:
    print("rsdeploy {version}, Python {python}, {machine}, {cores} cores".format(**data))
    for name, part in data["parts"].items():
        print(f"{name:12} {'yes' if part['works'] else 'no':4} {part['detail']}")


def _classes(data: Data) -> None:
    if data["classes"]:
        print("classes:", "; ".join(f"{entry['id']} {entry['name']}" for entry in data["classes"]))


def _bands(sensor: Data) -> str:
    text = f"{sensor['bands']} band{'' if sensor['bands'] == 1 else 's'}"
    if wavelengths := sensor["wavelengths"]:
        units = sensor["wavelength_units"] or "(no unit given)"
        text += f" from {min(wavelengths):g} to {max(wavelengths):g} {units}"
    if (names := sensor["names"]) and all(names) and len(names) <= _MOST_NAMES:
        text += f", named {', '.join(names)}"
    if sensor["used"]:
        text += f" (used: {ranges([band + 1 for band in sensor['used']])})"
    return text
