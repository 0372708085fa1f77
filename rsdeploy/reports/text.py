"""Each command's result, for a terminal."""

import sys
from collections.abc import Iterable, Mapping, Sequence
from itertools import groupby
from typing import Any

Data = Mapping[str, Any]


def print_training(metrics: Data, run: str) -> None:
    """What `train` returned."""
    used, found = metrics["training_pixels"], metrics["labelled_pixels"]
    pixels = f"{used:,}" if used == found else f"{used:,} of {found:,}"
    print(f"Wrote {run}: trained on {pixels} labelled pixels in {metrics['seconds']:.0f} s.")
    for name in ("validation", "test"):
        if scores := metrics[name]:
            print(f"{name.capitalize()}, {scores['pixels']:,} pixels: {_accuracy(scores)}.")
    if lost := ", ".join(map(str, metrics["classes_without_data"])):
        _warn(f"the model lacks class {lost}, whose labels all lie where the scene has no data.")
    for sensor, bands in metrics["dropped_bands"].items():
        if bands:
            print(f"Left out as bad, empty or constant: {sensor} band {_ranges(bands)}.")
    if not metrics["validation"]:
        print("No validation: that takes a class with at least 10 labels.")


def print_export(summary: Data, bundle: str) -> None:
    """What `export` returned."""
    shares = ", ".join(f"{name} {share:.2%}" for name, share in summary["agreement"].items())
    print(f"Wrote {bundle}. Agreement with PyTorch: {shares}.")
    if summary["operator_bytes"]:
        print(f"It holds the scene's operators, in {summary['operator_bytes'] / 1e3:,.0f} kB.")
    _print_costs(summary)


def print_prediction(report: Data, output: str) -> None:
    """What `predict` returned."""
    print(
        f"Wrote {output}: {report['pixels']:,} pixels in {report['seconds']:.2f} s "
        f"({_rate(report)}) and {_megabytes(report)}, on the {report['backend']} back end."
    )
    if report["has_stored_operators"]:
        stored, fresh = report["operator_cells"].values()
        why = " Their data is not what the bundle was exported with." if fresh else ""
        print(f"Operators: precomputed for {stored:,} cells, computed for {fresh:,}.{why}")
    if report["peak_memory_bytes"] > report["max_memory_bytes"]:
        _warn(
            "that is more than --max-memory, as GDAL took more than planned. Try fewer --threads."
        )


def print_scores(scores: Data) -> None:
    """What `evaluate` returned."""
    print(f"{scores['pixels']:,} labelled pixels: {_accuracy(scores)}.")
    if scores["unclassified_pixels"]:
        print(f"{scores['unclassified_pixels']:,} have no class in the map, and count as wrong.")
    classes = scores["classes"]
    _print_table(
        ("Class", "Pixels", "Precision", "Recall"),
        [
            (f"{c['id']} {c['name']}", c["pixels"], _percent(c["precision"]), _percent(c["recall"]))
            for c in classes
        ],
    )
    rows = zip(classes, scores["confusion_matrix"], strict=True)
    _print_table(
        ("True \\ predicted", *(str(entry["id"]) for entry in classes)),
        [(str(entry["id"]), *row) for entry, row in rows],
    )


def print_description(data: Data) -> None:
    """What `inspect` returned."""
    if data["kind"] == "raster":
        print(f"{data['driver']}, {data['rows']:,} rows x {data['columns']:,} columns")
        print(f"{_bands(data)}, {data['dtype']}")
        for key in ("nodata", "crs", "transform", "block", "compression"):
            print(f"{key}: {'none' if data[key] is None else data[key]}")
    else:
        print("{name}, {preset} preset, {precision}".format(**data["model"]))
        for name, sensor in data["sensors"].items():
            print(f"{name}: {_bands(sensor)}")
        print(f"reach: {data['reach']} pixels")
        if data["operators"]:
            print("operators: for a scene of {rows:,} x {columns:,}".format(**data["operators"]))
    if data["classes"]:
        print("classes:", "; ".join(f"{entry['id']} {entry['name']}" for entry in data["classes"]))
    if data["kind"] == "bundle":
        _print_table(
            ("Layer", "Kind", "Bits", *_COST_TITLES),
            [
                (c["name"], c["kind"], f"{c['weight_bits']}w{c['activation_bits']}a", *_costs(c))
                for c in data["layers"]
            ],
        )
        _print_costs(data)


def print_bench(results: Data) -> None:
    """What `bench` returned."""
    backends = results["backends"]
    print(f"Scene: {results['scene']}. Kernels: {results['kernels']}.")
    for name, reason in results["unavailable"].items():
        print(f"{name} does not work here: {reason}")
    if backends:
        runs = list(backends.values())
        rows = [
            ("Threads", *(run["threads"] for run in runs)),
            ("Throughput", *map(_rate, runs)),
            ("Peak memory", *map(_megabytes, runs)),
            *(
                (f"Tile latency, {p}", *(f"{1e3 * r['latency_seconds'][p]:.1f} ms" for r in runs))
                for p in runs[0]["latency_seconds"]
            ),
        ]
        _print_table(("", *backends), rows)
        _print_table(
            ("Stage, ns a pixel", *backends),
            [
                (
                    stage,
                    *(f"{1e9 * run['stage_seconds'][stage] / run['pixels']:.1f}" for run in runs),
                )
                for stage in runs[0]["stage_seconds"]
            ],
        )
    _print_costs(results)


COMPARISON_TITLES = (
    *("Model", "Precision", "Overall %", "Average %", "Kappa"),
    *("BOPs a pixel", "Weights kB", "Mpixel/s", "Training s"),
)


def comparison_cells(row: Data) -> list[str]:
    """One row of `compare`. A spread is the standard deviation over the seeds."""

    def spread(key: str, factor: int, digits: int) -> str:
        parts = (row[key], row[f"{key}_spread"])
        return " +- ".join(f"{factor * part:.{digits}f}" for part in parts if part is not None)

    return [
        *(row["model"], row["precision"]),
        *(spread("overall_accuracy", 100, 2), spread("average_accuracy", 100, 2)),
        *(spread("kappa", 1, 3), f"{row['bops_per_pixel']:,}", f"{row['weight_bytes'] / 1e3:.0f}"),
        *(f"{row['pixels_per_second'] / 1e6:.3g}", f"{row['training_seconds']:.0f}"),
    ]


def print_comparison(results: Data, folder: str) -> None:
    """What `compare` returned."""
    on = f"the split `{results['split']}`" if results["split"] else "the test labels"
    print(f"Wrote results.md, results.csv and results.png in {folder}. Scored on {on}.")
    _print_table(COMPARISON_TITLES, map(comparison_cells, results["rows"]))


def print_demo(results: Data) -> None:
    """What `demo` returned."""
    scores, report, streamed = results["scores"], results["report"], results["throughput"]
    _print_table(
        ("Indian Pines, 1-bit IABC, 10% of the labels", ""),
        [
            (
                f"Overall accuracy, {scores['pixels']:,} pixels",
                _percent(scores["overall_accuracy"]),
            ),
            ("Average accuracy", _percent(scores["average_accuracy"])),
            ("Time of `predict`, start-up included", f"{report['seconds']:.2f} s"),
            ("Speed on a large simulated scene", _rate(streamed)),
            ("BOPs a pixel", report["bops_per_pixel"]),
            ("Weights", f"{report['weight_bytes'] / 1e3:.0f} kB"),
            ("Peak memory of `predict`", _megabytes(report)),
        ],
    )
    print(f"\nThe picture of the map: {results['picture']}")


_COST_TITLES = ("MACs a pixel", "BOPs a pixel", "Weight bytes")


def _costs(costs: Data) -> tuple[int, ...]:
    return costs["macs_per_pixel"], costs["bops_per_pixel"], costs["weight_bytes"]


def _print_costs(summary: Data) -> None:
    rows = [(kind, *_costs(costs)) for kind, costs in summary["costs"].items()]
    _print_table(("Layers", *_COST_TITLES), [*rows, ("all", *_costs(summary))])
    print(f"\nBinary share of the learned multiply-accumulates: {summary['binary_share']:.1%}")


def _print_table(titles: Sequence[str], rows: Iterable[Sequence[str | int]]) -> None:
    """Print at the table's own width: squeezing it to the terminal's would cut numbers."""
    from rich import box
    from rich.console import Console
    from rich.table import Column, Table

    columns = (Column(t, justify="right" if i else "left") for i, t in enumerate(titles))
    table = Table(
        *columns, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 0, 0, 1)
    )
    for row in rows:
        table.add_row(*(cell if isinstance(cell, str) else f"{cell:,}" for cell in row))
    print()
    Console(width=100_000, markup=False, emoji=False, highlight=False).print(table)


def _warn(message: str) -> None:
    print(f"Warning: {message}", file=sys.stderr)


def _accuracy(scores: Data) -> str:
    kappa = "undefined" if scores["kappa"] is None else f"{scores['kappa']:.4f}"
    return (
        f"overall accuracy {_percent(scores['overall_accuracy'])}, "
        f"average accuracy {_percent(scores['average_accuracy'])}, kappa {kappa}"
    )


def _bands(sensor: Data) -> str:
    count = f"{sensor['bands']} band{'' if sensor['bands'] == 1 else 's'}"
    if not (wavelengths := sensor["wavelengths"]):
        return count
    units = sensor["wavelength_units"] or "(no unit given)"
    return f"{count} from {min(wavelengths):g} to {max(wavelengths):g} {units}"


def _ranges(numbers: Sequence[int]) -> str:
    runs = ([n for _, n in run] for _, run in groupby(enumerate(numbers), lambda p: p[1] - p[0]))
    return ", ".join(f"{run[0]}-{run[-1]}" if run[1:] else str(run[0]) for run in runs)


def _percent(share: float | None) -> str:
    return "-" if share is None else f"{share:.2%}"


def _rate(report: Data) -> str:
    return f"{report['pixels_per_second'] / 1e6:.2f} Mpixel/s"


def _megabytes(report: Data) -> str:
    return f"{report['peak_memory_bytes'] / 1e6:.0f} MB"
