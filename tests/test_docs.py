"""Runs the manual's commands and Python, with short trainings, and mostly on simulated files."""

import re
import runpy
import shlex
import shutil
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import rasterio
import shapely
from rasterio import features
from rasterio.transform import Affine
from torch import nn
from typer.main import get_command

from rsdeploy.cli import build_app
from rsdeploy.models import MODELS
from tests.labels.test_labels import write_shapes
from tests.simulated import TRANSFORM, simulate, write_raster

ROOT = Path(__file__).parents[1]
PAGES = {
    str(path.relative_to(ROOT)): path.read_text("utf-8")
    for path in [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/**/*.md"))]
}


def blocks(text, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.M | re.S)


def commands(text):
    lines = "".join(blocks(text, "sh")).replace("\\\n", "").splitlines()
    # bench/installs.py runs the commands that install, and the demo has a test of its own.
    return [
        shlex.split(line, comments=True)
        for line in lines
        if not re.match("pip install|make |rsdeploy demo", line)
    ]


def run(program, *words):
    if program == "python":
        with mock.patch("sys.argv", list(words)):
            runpy.run_path(str(ROOT / words[0]), run_name="__main__")
        return
    assert program == "rsdeploy"
    # This process holds PyTorch and all other tests too.
    is_bounded = words[0] in ("predict", "propagate", "polygons", "change")
    memory = ["--max-memory", "64GB"] if is_bounded else []
    assert not build_app()([*words, *memory], standalone_mode=False)


@pytest.fixture
def scene(tmp_path, monkeypatch):
    made = simulate((64, 80))
    made.write(tmp_path)
    write_raster(tmp_path / "train.tif", made.some_labels())
    write_raster(tmp_path / "test.tif", made.truth)
    dimming = np.where(np.arange(80) < 45, 1, np.linspace(0.3, 0.15, 24)[:, None, None])
    write_raster(tmp_path / "shaded.tif", (made.sensors["hsi"] * dimming).astype(np.int16))
    outlines, numbers = zip(*features.shapes(made.truth, transform=TRANSFORM), strict=True)
    shapes = [*map(shapely.geometry.shape, outlines)]
    write_shapes(tmp_path / "labels.gpkg", shapes, cover=[f"kind {n}" for n in numbers])
    for sensor in made.sensors:
        (tmp_path / "flights" / sensor).mkdir(parents=True)
        shutil.copy(tmp_path / f"{sensor}.tif", tmp_path / "flights" / sensor / "line1.tif")
    (tmp_path / "classes.csv").write_text(
        "id,name\n1,forest\n2,grassland\n5,shrubland\n9,artificial\n"
    )
    for folder in ("dates", "lines"):
        (tmp_path / folder).mkdir()
    for day in ("07-11", "07-31", "08-30", "09-09"):
        shutil.copy(tmp_path / "hsi.tif", tmp_path / "dates" / f"2015-{day}.tif")
    for left in (0, 25):
        line, place = made.sensors["hsi"][..., left : left + 55], Affine.translation(left, 0)
        write_raster(tmp_path / "lines" / f"{left}.tif", line, transform=TRANSFORM * place)
    for model in MODELS.values():
        sizes, recipe = model.presets["edge"]
        monkeypatch.setitem(model.presets, "edge", (sizes, replace(recipe, updates=10, epochs=1)))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")
    return made


RUNNABLE = [name for name, text in PAGES.items() if commands(text) or blocks(text, "python")]


@pytest.mark.parametrize("page", [name for name in RUNNABLE if name != "docs/python.md"])
def test_a_page_runs_from_top_to_bottom(default_model, scene, page):
    run_page(default_model, scene, page)


def test_the_notebook_example_gives_the_command_lines_map(default_model, scene):
    run_page(default_model, scene, "docs/python.md")
    for ours, theirs in [
        ("result/map.tif", "from_files/map.tif"),
        ("result/confidence.tif", "from_files/confidence.tif"),
        ("lazy.tif", "from_files/map.tif"),
    ]:
        with rasterio.open(ours) as made, rasterio.open(theirs) as expected:
            assert (made.crs, made.transform) == (expected.crs, expected.transform)
            assert made.nodata == expected.nodata
            assert len(np.unique(expected.read())) > 2
            assert np.array_equal(made.read(), expected.read())


def run_page(default_model, scene, page):
    if "-o run" not in PAGES[page]:
        shutil.copytree(default_model.run, "run")
    if "-o bundle" not in PAGES[page]:
        shutil.copytree(default_model.bundle, "bundle")
    for words in commands(PAGES[page]):
        run(*words)
    names = {"cube": scene.sensors["hsi"], "height": scene.sensors["lidar"]}
    names["network"] = nn.Conv2d(len(names["cube"]), 3, 1)
    for code in blocks(PAGES[page], "python"):
        exec(code, names)
    written = re.findall(
        r'(?:-o |output=")([\w.-]+)', "".join(blocks(PAGES[page], "(?:sh|python)"))
    )
    assert written
    assert [name for name in written if not Path(name).exists()] == []
    for folder in re.findall(r"rsdeploy map [^`]*?-o (\w+)", "".join(blocks(PAGES[page], "sh"))):
        left = {path.name for path in Path(folder).iterdir()}
        assert left >= {"map.tif", "confidence.tif", "report.html", "run", "bundle"}


@pytest.mark.parametrize("page", ["README.md", "docs/tutorial.md"])
def test_a_first_page_has_no_command_that_is_not_run(page):
    assert not re.search(r"^ {4}(rsdeploy|python) ", PAGES[page], re.M)


def test_the_python_reference_follows_the_docstrings():
    made = runpy.run_path(str(ROOT / "docs/make_api.py"))["page"]()
    assert PAGES["docs/api.md"] == made, "Run `make docs`."


def test_every_option_is_in_the_manual():
    manual = "".join(PAGES.values())
    options = {
        name
        for command in get_command(build_app()).commands.values()
        for option in command.params
        for name in option.opts
    }
    assert [
        name for name in options if name[0] == "-" and not re.search(rf"{name}(?![\w-])", manual)
    ] == []


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", PAGES[page]):
        target = (ROOT / page).parent / path if path else ROOT / page
        assert target.exists(), path
        if anchor:
            headings = re.findall("^#+ (.*)", target.read_text("utf-8"), re.M)
            slugs = [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings]
            assert anchor in slugs


def test_the_files_that_contributing_names_exist():
    folders = ("rsdeploy", "export", "runtime", "tests", "bench", "docs", "qgis-plugin")
    paths = [path.as_posix() for folder in folders for path in (ROOT / folder).rglob("*")]
    named = re.findall(r"`([\w/]+(?:/|\.(?:pyi?|[ch]pp|md)))`", PAGES["CONTRIBUTING.md"])
    assert len(named) > 50
    paths += [f"/{folder}" for folder in folders]
    assert [n for n in named if not any(p.endswith("/" + n.rstrip("/")) for p in paths)] == []
