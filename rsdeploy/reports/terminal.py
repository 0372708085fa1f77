"""Each command's result, for a terminal."""

import sys

from rsdeploy.reports import changes, corrections, estimates, label_advice
from rsdeploy.reports.comparison import COMPARISON_TITLES, comparison_cells
from rsdeploy.reports.numbers import Data, hectares, megabytes, percent, ranges, rate, share_within
from rsdeploy.reports.terminal_inspect import print_description
from rsdeploy.reports.terminal_tables import print_costs, print_table
from rsdeploy.reports.unclassified import why_no_class
from rsdeploy_runtime.core import path_list, spell_command

_MOST_LISTED_SCENES = 24


def print_result(command: str, result: Data, arguments: Data) -> None:
    """Print what a command returned for these arguments."""
    output = arguments.get("output", "")
    printers = {
        "adapt": lambda: _print_adaptation(result),
        "bench": lambda: _print_bench(result),
        "change": lambda: _print_change(result, output),
        "compare": lambda: _print_comparison(result, output),
        "compile": lambda: _print_compilation(result),
        "demo": lambda: _print_demo(result),
        "evaluate": lambda: _print_scores(result),
        "export": lambda: _print_export(result, output),
        "inspect": lambda: print_description(result),
        "map": lambda: _print_map(result),
        "polygons": lambda: _print_polygons(result, output),
        "predict": lambda: _print_prediction(result, output),
        "propagate": lambda: _print_propagation(result, output),
        "sample": lambda: _print_points(result, arguments),
        "train": lambda: _print_training(result, output),
    }
    printers[command]()


def _print_training(metrics: Data, run: str) -> None:
    used, labelled = metrics["training_pixels"], metrics["labelled_pixels"]
    pixels = f"{used:,}" if used == labelled else f"{used:,} of {labelled:,}"
    sources = ["a teacher's map"] if metrics["teacher_agreement"] else []
    sources += [f"{pixels} labelled pixels"] if labelled else []
    print(f"Wrote {run}: trained on {' and '.join(sources)} in {metrics['seconds']:.0f} s.")
    if lost := ", ".join(map(str, metrics["classes_without_data"])):
        _warn(f"the model lacks class {lost}, whose labels all lie where the scene has no data.")
    for sensor, bands in metrics["dropped_bands"].items():
        if bands:
            print(
                f"Left out by --bands, or as bad, empty or constant: {sensor} band {ranges(bands)}."
            )
    print_table(*label_advice.class_table(metrics))
    print("", label_advice.stated_accuracy(metrics), *label_advice.advice(metrics), sep="\n")
    if sets := metrics["sensor_sets"]:
        print_table(label_advice.SENSOR_SET_TITLES, map(label_advice.sensor_set_cells, sets))
    if changes := metrics["changes"]:
        print_table(corrections.area_titles(changes), corrections.area_cells(changes))
        print("", *corrections.sentences(changes), sep="\n")
    if scores := metrics["test"]:
        print(f"Test, {scores['pixels']:,} pixels: {_accuracy(scores)}.")


def _print_map(made: Data) -> None:
    files = made["files"]
    _print_training(made["training"], files["run"])
    _print_doubts(made["merged"] or made["prediction"])
    map = files["map"]
    if made["merged"]:
        _print_contributions(made["merged"])
        map = f"{files['merged_map']}, and each scene's own is in {map}"
    print(f"\nThe map is {map}. Open {files['report']} to see it, with its areas.")


def _print_export(summary: Data, bundle: str) -> None:
    imported = summary["imported"]
    shares = ", ".join(f"{name} {share:.2%}" for name, share in summary["agreement"].items())
    print(f"Wrote {bundle}. Agreement with {'the ONNX file' if imported else 'PyTorch'}: {shares}.")
    if imported:
        print(_describe_imported(imported))
        print(_describe_imported_values(imported))
    if summary["operator_bytes"]:
        print(f"It holds the scene's operators, in {summary['operator_bytes'] / 1e3:,.0f} kB.")
    if summary["engines"]:
        _print_engines(summary["engines"])
    if summary["qonnx"]:
        print(f"The QONNX network: {', '.join(summary['qonnx'])}.")
    print_costs(summary)


def _describe_imported(model: Data) -> str:
    if not (side := model["patch"]):
        return f"It is fully convolutional, and looks {model['reach']} pixels around each one."
    kind = "single pixels" if side == 1 else f"patches of {side} x {side} pixels"
    if model["not_dense"]:
        return f"It classifies {kind}, and runs on batches of them, as {model['not_dense']}."
    return f"It classifies {kind}, and runs as one dense pass with the same scores."


def _describe_imported_values(model: Data) -> str:
    taken = model["scaling"] or "the scene's values as they are"
    text = f"It takes {taken}, and gives {model['outputs']}."
    if model["has_background"]:
        text += " The first class is the background, which it does not score."
    if model["threshold"]:
        text += f" The second class needs a probability above {model['threshold']:g}."
    return text


def _print_compilation(result: Data) -> None:
    stage = result["foreign_stage"]
    limit = f", but the C library cannot run the stage {stage}" if stage else " for the C library"
    print(f"Wrote plan.bin{limit}.")
    if result["engine_note"]:
        print(f"No TensorRT engine was built. {result['engine_note']}")
    else:
        _print_engines(result)


def _print_engines(engines: Data) -> None:
    half = f" In half precision: {', '.join(engines['half'])}." if engines["half"] else ""
    count = "one engine" if engines["count"] == 1 else f"{engines['count']} engines"
    print(f"Built {count} " + "with {builder} {version}, for {target}.".format(**engines) + half)
    print(
        "TensorRT has no 1-bit arithmetic: binary layers run there as plus and minus one in float."
    )


def _print_prediction(report: Data, output: str) -> None:
    if not report["scenes"]:
        return
    if report["resumed_pixels"] == report["pixels"]:
        print(f"{output} is finished already.")
        _print_accuracy(report["scores"])
        return
    scenes = f"{report['scenes']:,} maps, " if report["scenes"] > 1 else ""
    if report["contributions"]:
        scenes = f"one map of {report['scenes']:,} scene{'s' * (report['scenes'] > 1)}, "
    print(
        f"Wrote {output}: {scenes}{report['pixels']:,} pixels in {report['seconds']:.2f} s "
        f"({rate(report)}) and {megabytes(report)}, on the {report['backend']} back end."
    )
    if report["resumed_pixels"]:
        print(f"{report['resumed_pixels']:,} pixels were done already.")
    _print_doubts(report)
    if report["backend_note"]:
        print(report["backend_note"])
    if report["binary_arithmetic"] == "float":
        print(
            "Binary layers ran as plus and minus one in float: this back end has no "
            "1-bit arithmetic."
        )
    if report["has_stored_operators"]:
        stored, fresh = report["operator_cells"].values()
        why = (
            " Stored ones serve the engine and GPUs, on the data of their export." if fresh else ""
        )
        print(f"Operators: precomputed for {stored:,} cells, computed for {fresh:,}.{why}")
    _print_accuracy(report["scores"])
    _print_contributions(report)
    is_on_gpu = report["backend"] in ("cuda", "tensorrt")
    if report["peak_memory_bytes"] > report["max_memory_bytes"] and not is_on_gpu:
        _warn(
            "that is more than --max-memory, as a library took more than planned. Try "
            "fewer --threads."
        )


def _print_contributions(report: Data) -> None:
    if report["contributions"] and report["scenes"] <= _MOST_LISTED_SCENES:
        from rsdeploy.reports import contributions

        print_table(contributions.TITLES, contributions.rows(report["contributions"]))


def _print_doubts(report: Data) -> None:
    for sentence in why_no_class(report):
        print(sentence)
    with_data = report["pixels"] - report["no_data_pixels"] - report["cloud_pixels"]
    share = (report["unfamiliar_share"] or 0) - report["unseen_pixels"] / (with_data or 1)
    if share >= 0.01:
        print(
            f"{share:.0%} of the pixels look unlike any training label, and have a low confidence."
        )


def _print_propagation(summary: Data, output: str) -> None:
    if not summary["pixels"]:
        return
    print(
        f"Wrote {output}: {summary['classified_pixels']:,} of {summary['pixels']:,} pixels have a "
        f"class, in {summary['seconds']:.1f} s ({rate(summary)}) and {megabytes(summary)}."
    )
    for entry in summary["compatibility"]:
        types = " with ".join(entry["types"])
        print(f"\nEstimated compatibility in {entry['scene']}, {types}:", end="")
        rows = zip(entry["classes"], entry["matrix"], strict=True)
        print_table(
            ("Class", *map(str, entry["classes"])),
            [(str(n), *(f"{v:.2f}" for v in row)) for n, row in rows],
        )


def _print_adaptation(summary: Data) -> None:
    if summary["adapted_pixels"]:
        print(
            f"Adapted {summary['adapted_pixels']:,} of {summary['pixels']:,} pixels by the method "
            f"`{summary['method']}`, fitted in {summary['fit_seconds']:.1f} s."
        )
    else:
        print("There is no shadow, so nothing is changed.")
    print(f"Wrote {', '.join(summary['files'])}.")


def _print_accuracy(scores: Data | None) -> None:
    if scores and scores.get("design"):
        _print_estimates(scores)
    elif scores:
        print(f"{scores['pixels']:,} labelled pixels: {_accuracy(scores)}.")
        if count := scores["unclassified_pixels"]:
            print(f"{count:,} have no class in the map, and count as wrong.")


def _print_scores(scores: Data) -> None:
    classes = scores["classes"]
    _print_accuracy(scores)
    if not scores["design"]:
        print_table(
            ("Class", "Pixels", "Precision", "Recall"),
            [
                (_title(c), c["pixels"], percent(c["precision"]), percent(c["recall"]))
                for c in classes
            ],
        )
    rows = zip(classes, scores["confusion_matrix"], strict=True)
    print_table(
        ("True \\ predicted", *(str(entry["id"]) for entry in classes)),
        [(str(entry["id"]), *row) for entry, row in rows],
    )


def _print_estimates(scores: Data) -> None:
    print(estimates.stated_accuracy(scores), *estimates.caveats(scores), sep="\n")
    print_table(
        ("Class", *estimates.area_titles(scores), "Precision", "Recall"),
        [
            (
                _title(c),
                *areas,
                *(share_within(c[k], c[f"{k}_margin"]) for k in ("precision", "recall")),
            )
            for c, areas in zip(scores["classes"], estimates.area_cells(scores), strict=True)
        ],
    )
    if scores["changes"]:
        print_table(*estimates.change_table(scores))


def _print_change(change: Data, output: str) -> None:
    print(
        f"Wrote {output} in {change['seconds']:.1f} s and {megabytes(change)}: "
        f"{changes.extent(change, 'changed')} of {changes.extent(change, 'compared')} changed "
        f"({change['changed_share']:.2%}).",
        *changes.caveats(change),
        sep="\n",
    )
    if change["transitions"]:
        print_table(*changes.transition_table(change))
        print_table(*changes.cover_table(change))
        print(
            "\nThese are pixel counts. For margins, "
            f"run `rsdeploy sample {spell_command(output)}`, "
            f"and answer each point with `unchanged` or like `{change['transitions'][0]['name']}`."
        )


def _print_points(drawn: Data, arguments: Data) -> None:
    output = arguments["output"]
    kind = "check points" if drawn["design"] else "places to label, the most useful first"
    print(f"Wrote {output}: {drawn['points']:,} {kind}.")
    print_table(("Mapped class", "Points"), [(_title(c), c["points"]) for c in drawn["classes"]])
    then = f"train again with one more `--labels {spell_command(output)}`"
    if drawn["design"]:
        words = [arguments["map"], "--labels", output]
        for option in ("area", "exclude"):
            words += (
                word for path in path_list(arguments[option]) for word in (f"--{option}", path)
            )
        then = f"run `rsdeploy evaluate {spell_command(*words)}`"
    print(f"\nFill in the field `class`, and then {then}.")


def _print_polygons(traced: Data, output: str) -> None:
    print(
        f"Wrote {output}: {traced['polygons']:,} polygons in {traced['seconds']:.1f} s and "
        f"{megabytes(traced)}."
    )
    total = sum(entry["hectares"] or 0 for entry in traced["classes"])
    print_table(
        ("Class", "Polygons", "Mapped hectares"),
        [
            (_title(c), c["polygons"], hectares(c["hectares"], total) if total else "-")
            for c in traced["classes"]
        ],
    )


def _print_bench(results: Data) -> None:
    backends = results["backends"]
    print(f"Scene: {results['scene']}. Kernels: {results['kernels']}.")
    for name, reason in results["unavailable"].items():
        print(f"{name} does not work here: {reason}")
    if backends:
        runs = list(backends.values())
        rows = [
            ("Threads", *(run["threads"] for run in runs)),
            ("Throughput", *map(rate, runs)),
            ("Peak memory", *map(megabytes, runs)),
            *(
                (f"Tile latency, {p}", *(f"{1e3 * r['latency_seconds'][p]:.1f} ms" for r in runs))
                for p in runs[0]["latency_seconds"]
            ),
        ]
        if (shares := results["agreement"]) is not None:
            cells = (f"{shares[name]:.3%}" if name in shares else "" for name in backends)
            rows.append(("Agreement with native", *cells))
        print_table(("", *backends), rows)
        # A GPU runs all stages as one, so the back ends' steps differ.
        times = [{s: 1e9 * t / r["pixels"] for s, t in r["stage_seconds"].items()} for r in runs]
        print_table(
            ("Stage, ns a pixel", *backends),
            [
                (stage, *(f"{spent[stage]:.1f}" if stage in spent else "" for spent in times))
                for stage in dict.fromkeys(stage for spent in times for stage in spent)
            ],
        )
    print_costs(results)


def _print_comparison(results: Data, folder: str) -> None:
    on = f"the split `{results['split']}`" if results["split"] else "the test labels"
    print(f"Wrote results.md, results.csv and results.png in {folder}. Scored on {on}.")
    print_table(COMPARISON_TITLES, map(comparison_cells, results["rows"]))


def _print_demo(results: Data) -> None:
    scores, report, streamed = results["scores"], results["report"], results["throughput"]
    print_table(
        ("Indian Pines, 1-bit IABC, 10% of the labels", ""),
        [
            (
                f"Overall accuracy, {scores['pixels']:,} pixels",
                percent(scores["overall_accuracy"]),
            ),
            ("Average accuracy", percent(scores["average_accuracy"])),
            ("Time of `predict`, start-up included", f"{report['seconds']:.2f} s"),
            ("Speed on a large simulated scene", rate(streamed)),
            ("BOPs a pixel", report["bops_per_pixel"]),
            ("Weights", f"{report['weight_bytes'] / 1e3:.0f} kB"),
            ("Peak memory of `predict`", megabytes(report)),
        ],
    )
    print(f"\nThe picture of the map: {results['picture']}")


def _title(entry: Data) -> str:
    return f"{entry['id']} {entry['name']}"


def _warn(message: str) -> None:
    print(f"Warning: {message}", file=sys.stderr)


def _accuracy(scores: Data) -> str:
    kappa = "undefined" if scores["kappa"] is None else f"{scores['kappa']:.4f}"
    return (
        f"overall accuracy {percent(scores['overall_accuracy'])}, "
        f"average accuracy {percent(scores['average_accuracy'])}, kappa {kappa}"
    )
