"""The HTML report. A section appears where the command's result has its figures."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from rsdeploy.reports import training
from rsdeploy.reports.figures import Data, megabytes, percent, rate
from rsdeploy.reports.markup import Html, bar, cards, figure, join, page, swatch, table, tag
from rsdeploy.reports.previews import MapPreview, paint
from rsdeploy_runtime.scenes.grids import overlapping, pixel_area

_TITLES = {
    "predict": "Land-cover map",
    "train": "Training",
    "evaluate": "Accuracy",
    "bench": "Speed",
}
_RAMP = np.array([[165, 15, 21], [244, 165, 60], [235, 240, 215], [33, 102, 172]])
_RAMP_PLACES = (0.25, 0.5, 0.75, 1)
_LARGEST_MATRIX = 60
_MOST_WARNINGS = 10
_SCORES = {
    "scores": (
        "Accuracy",
        "Scored on the labels that were given. It is only as fair as they are apart from "
        "the training labels.",
    ),
    "test": ("Test accuracy", "Scored on labels that played no part in training."),
}
_CONFIDENCE = {
    True: "Confidence is the chance that a pixel's class is right, calibrated by cross-validation. "
    "New cover that resembles a known class can still look sure.",
    False: "Confidence is the model's own score for a pixel's class. It has not been checked by "
    "cross-validation: use it to rank pixels, not as the chance of being right.",
}


def render(
    command: str, subject: str, data: Data, previews: Sequence[MapPreview], warnings: Sequence[str]
) -> str:
    """The page for a command's result."""
    data = {"scores": data, "failed": data["failed"]} if command == "evaluate" else data
    runs = data.get("backends") or ({data["backend"]: data} if "backend" in data else {})
    body = [
        cards(_headlines(data, previews)),
        *_warnings(warnings),
        *_failures(data),
        *_maps(previews, data),
        *_areas(previews),
    ]
    for key, (title, meaning) in _SCORES.items():
        if data.get(key):
            body += [tag("h2", title), tag("p", meaning), *_accuracy(data[key])]
    if command == "train":
        body += _validation(data)
    generator = f"rsdeploy {command} {data.get('job', '')}".strip()
    return page(
        generator, f"{_TITLES[command]}: {subject}", [*body, *_speed(data, runs), *_costs(data)]
    )


def _headlines(data: Data, previews: Sequence[MapPreview]) -> Iterator[tuple[str, str]]:
    if "model" in data:
        yield "Model", "{name}, {precision}".format(**data["model"])
    if "backend" in data:
        yield "Pixels", f"{data['pixels']:,}"
    if "training_pixels" in data:
        yield "Training labels", f"{data['training_pixels']:,} pixels"
    if stated := data.get("validation"):
        yield (
            "Expected accuracy",
            "{:.0%} ({:.0%} to {:.0%})".format(stated["overall_accuracy"], *stated["interval"]),
        )
    for key, (title, _) in _SCORES.items():
        if data.get(key):
            yield title, percent(data[key]["overall_accuracy"])
    shown = [preview for preview in previews if preview.is_shown]
    sure = np.concatenate([[], *(p.confidence[p.confidence > 0] for p in shown)])
    if sure.size:
        known = sum(bool((preview.confidence > 0).any()) for preview in shown)
        part = "" if known == len(previews) else f", {known} of {len(previews)} maps"
        yield f"Mean confidence{part}", f"{sure.mean():.1%}"
    if data.get("unfamiliar_share") is not None:
        yield "Unlike the labels", f"{data['unfamiliar_share']:.1%} of pixels"
    if "seconds" in data:
        yield "Time", f"{data['seconds']:,.1f} s"
    if "bops_per_pixel" in data:
        yield "BOPs a pixel", f"{data['bops_per_pixel']:,}"


def _warnings(messages: Sequence[str]) -> Iterator[Html]:
    shown = list(messages[:_MOST_WARNINGS])
    if rest := len(messages) - len(shown):
        shown.append(f"And {rest:,} more.")
    if shown:
        yield tag("h2", "Warnings")
        yield tag("ul", *(tag("li", message) for message in shown), kind="warnings")


def _failures(data: Data) -> Iterator[Html]:
    for key, title in (("failed", "Left out"), ("unavailable", "Not available on this machine")):
        if data.get(key):
            yield join([tag("h2", title), table(("Name", "Why"), data[key].items(), "words")])


def _maps(previews: Sequence[MapPreview], data: Data) -> Iterator[Html]:
    shown = [preview for preview in previews if preview.is_shown]
    if not shown:
        return
    yield tag("h2", "Map" if len(previews) == 1 else f"Maps ({len(shown)} of {len(previews)})")
    yield tag("div", *(swatch(c.rgb, c.name) for c in shown[0].classes), kind="legend")
    for preview in shown:
        figures = [] if preview.scene is None else [figure(preview.scene, "Scene, in false colour")]
        figures.append(figure(paint(preview.labels, preview.classes), "Classes"))
        if (has_any := preview.confidence > 0).any():
            colours = [
                np.interp(np.nan_to_num(preview.confidence), _RAMP_PLACES, part) for part in _RAMP.T
            ]
            stops = ",".join(f"#{bytes(rgb.tolist()).hex()}" for rgb in _RAMP)
            ramp = tag("b", kind="ramp", style=f"background:linear-gradient(90deg,{stops})")
            image = np.dstack([*colours, 255 * has_any]).astype(np.uint8)
            figures.append(figure(image, "Confidence", ": 25% ", ramp, " 100%"))
        rows, columns = preview.grid.shape
        yield tag("h3", f"{Path(preview.name).name}, {rows:,} x {columns:,} pixels")
        yield tag("div", *figures, kind="row")
    if any((preview.confidence > 0).any() for preview in shown):
        yield tag("p", _CONFIDENCE[data["calibrated"]])


def _areas(previews: Sequence[MapPreview]) -> Iterator[Html]:
    if not previews:
        return
    classes = previews[0].classes
    sizes = [pixel_area(preview.grid) for preview in previews]
    counts = np.array([[preview.pixels(entry.id) for entry in classes] for preview in previews])
    pixels = counts.sum(axis=0)
    total = sum(p.grid.window.area for p in previews)
    hectares = None if None in sizes else np.array(sizes) @ counts / 1e4
    rows = [
        [
            swatch(entry.rgb, entry.name),
            f"{pixels[index]:,}",
            *(
                []
                if hectares is None
                else [f"{hectares[index]:,.{2 if hectares.max() > 1 else 4}f}"]
            ),
            percent(pixels[index] / total),
            bar(pixels[index] / max(pixels.max(), 1)),
        ]
        for index, entry in enumerate(classes)
    ]
    yield tag("h2", "Area of each class")
    yield table(("Class", "Pixels", *([] if hectares is None else ["Hectares"]), "Share", ""), rows)
    rest = total - int(pixels.sum())
    notes = [f"{rest:,} pixels have no class."] if rest else []
    if any(overlapping([preview.grid for preview in previews])):
        notes.append("Where scenes overlap, ground counts once for each map of it.")
    notes.append("Areas are counts of mapped pixels, not corrected for the map's errors.")
    yield tag("p", " ".join(notes))


def _validation(metrics: Data) -> Iterator[Html]:
    yield tag("h2", "Cross-validation")
    yield tag("p", training.stated_accuracy(metrics))
    yield table(training.CLASS_TITLES, map(training.class_cells, metrics["classes"]))
    yield from (tag("p", sentence) for sentence in training.advice(metrics))
    if metrics["validation"]:
        yield tag("h3", "The teacher's answers on held-out labels")
        yield from _matrix(metrics["validation"])


def _accuracy(scores: Data) -> Iterator[Html]:
    kappa = scores["kappa"]
    yield cards(
        [
            ("Labelled pixels", f"{scores['pixels']:,}"),
            ("Overall accuracy", percent(scores["overall_accuracy"])),
            ("Average over classes", percent(scores["average_accuracy"])),
            ("Kappa", "-" if kappa is None else f"{kappa:.3f}"),
        ]
    )
    yield from _matrix(scores)


def _matrix(scores: Data) -> Iterator[Html]:
    classes = scores["classes"]
    has_matrix, rows = len(classes) <= _LARGEST_MATRIX, []
    for index, (entry, counts) in enumerate(zip(classes, scores["confusion_matrix"], strict=True)):
        rows.append(
            [
                f"{entry['id']}: {entry['name']}",
                f"{entry['pixels']:,}",
                percent(entry["precision"]),
                percent(entry["recall"]),
            ]
        )
        for said, count in enumerate(counts if has_matrix else []):
            strength = 0.6 * (count / max(entry["pixels"], 1)) ** 0.5
            colour = f"rgba({'61,111,163' if said == index else '200,60,40'},{strength:.2f})"
            rows[-1].append(tag("td", f"{count:,}" if count else "", style=f"background:{colour}"))
    numbers = [f"as {entry['id']}" for entry in classes if has_matrix]
    yield table(("True class", "Pixels", "Precision", "Recall", *numbers), rows, "matrix")
    notes = [
        "Precision is how often the map is right where it gives this class, and recall how much of "
        "the class it finds."
    ]
    if has_matrix:
        notes.append(
            "The other columns are the confusion matrix: what each true class was mapped as."
        )
    if missed := scores["unclassified_pixels"]:
        notes.append(f"{missed:,} labelled pixels have no class in the map, and count as wrong.")
    yield tag("p", " ".join(notes))


def _speed(data: Data, runs: Data) -> Iterator[Html]:
    for name, run in runs.items():
        yield tag("h2", f"Speed and memory, {name} back end")
        latency = [
            (f"Tile latency, {p}", f"{1e3 * s:.1f} ms")
            for p, s in run.get("latency_seconds", {}).items()
        ]
        yield cards(
            [
                ("Throughput", rate(run)),
                ("Peak memory", megabytes(run)),
                ("Threads", str(run["threads"])),
                *latency,
            ]
        )
        stages = sorted(run["stage_seconds"].items(), key=lambda stage: -stage[1])
        longest = max([1e-9, *run["stage_seconds"].values()])
        yield table(
            ("Stage", "Seconds, all threads", ""),
            [(n, f"{s:.3f}", bar(s / longest)) for n, s in stages],
        )
        if run.get("binary_arithmetic") == "float":
            yield tag(
                "p",
                "This back end has no 1-bit arithmetic: binary layers ran as plus and "
                "minus one in float.",
            )
    if runs and "scene" in data:
        yield tag("p", f"Scene: {data['scene']}.")


def _costs(data: Data) -> Iterator[Html]:
    if "costs" in data:
        keys = "macs_per_pixel", "bops_per_pixel", "weight_bytes"
        rows = [
            [kind, *(f"{costs[key]:,}" for key in keys)]
            for kind, costs in (*data["costs"].items(), ("all", data))
        ]
        yield tag("h2", "Cost of the model")
        yield table(
            ("Layers", "Multiply-accumulates a pixel", "BOPs a pixel", "Weight bytes"), rows
        )
