"""Outputs where names have no case, paths are short, and an open file cannot be replaced."""

import ntpath
import os
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

from rsdeploy_runtime import RsdeployError
from rsdeploy_runtime.core import new_files, new_folder, relative_path, workspaces


@pytest.fixture
def held_open(monkeypatch):
    """Holds a file as QGIS does. Other systems than Windows are made to answer as that would."""

    @contextmanager
    def hold(held):
        def rename(path, target, plain=Path.rename):
            if path != held:
                return plain(path, target)
            error = PermissionError(13, "in use")
            error.winerror = 32
            raise error

        with held.open("rb"), monkeypatch.context() as patch:
            if sys.platform != "win32":
                patch.setattr(Path, "rename", rename)
            yield

    monkeypatch.setattr(workspaces, "_PAUSES", (0,))
    return hold


def contents(folder):
    files = filter(Path.is_file, folder.rglob("*"))
    return {path.relative_to(folder).as_posix(): path.read_text() for path in files}


def test_an_open_output_is_refused_before_the_work(held_open, tmp_path):
    (old := tmp_path / "map.tif").write_text("old")
    with held_open(old):
        for output in (new_files([old], [], True), new_folder(tmp_path, [], True, ["map.tif"])):
            with pytest.raises(RsdeployError, match=r"map\.tif is open in another program"):
                output.__enter__()
    assert contents(tmp_path) == {"map.tif": "old"}


def test_no_file_is_replaced_if_one_is_opened_during_the_work(held_open, tmp_path):
    targets = [tmp_path / "sure.tif", tmp_path / "map.tif"]
    for target in targets:
        target.write_text("old")
    output = new_files(targets, [], True)
    for draft in output.__enter__():
        draft.write_text("new")
    with held_open(targets[1]), pytest.raises(RsdeployError, match="open in another program"):
        output.__exit__(None, None, None)
    assert contents(tmp_path) == {"sure.tif": "old", "map.tif": "old"}


def test_a_folder_that_is_opened_during_the_work_gets_the_new_one_beside_it(held_open, tmp_path):
    (old := tmp_path / "result" / "map.tif").parent.mkdir()
    old.write_text("old")
    output = new_folder(old.parent, [], True, ["map.tif"])
    (output.__enter__() / "map.tif").write_text("new")
    with held_open(old), pytest.raises(RsdeployError, match=r"The new one is .*result-2"):
        output.__exit__(None, None, None)
    assert contents(tmp_path) == {"result/map.tif": "old", "result-2/map.tif": "new"}


def test_a_move_waits_for_a_virus_scanner(tmp_path, monkeypatch):
    refusals = [PermissionError(13, "in use")] * 2

    def replace(path, target, plain=Path.replace):
        if refusals and target == tmp_path / "map.tif":
            raise refusals.pop()
        return plain(path, target)

    monkeypatch.setattr(Path, "replace", replace)
    with new_files([tmp_path / "map.tif"], [], False) as (draft,):
        draft.write_text("new")
    assert (refusals, contents(tmp_path)) == ([], {"map.tif": "new"})


@pytest.mark.parametrize("other", ["S\xc3O.tif", "sa\N{COMBINING TILDE}o.tif"], ids=ascii)
def test_names_that_some_disks_take_for_one_are_refused(other, tmp_path):
    first, second = tmp_path / "s\xe3o.tif", tmp_path / other
    with pytest.raises(RsdeployError, match="two outputs"):
        new_files([first, second], [], False).__enter__()
    with new_files([first], [], False) as (draft,):
        with pytest.raises(RsdeployError, match="Another run is writing"):
            new_files([second], [], False).__enter__()
        draft.touch()


def test_a_drive_that_does_not_number_its_files_still_tells_them_apart(tmp_path, monkeypatch):
    def stat(path, plain=Path.stat, **options):
        mode, _, *rest = plain(path, **options)
        return os.stat_result((mode, 0, *rest))

    scene, old = tmp_path / "scene.tif", tmp_path / "map.tif"
    scene.touch(), old.touch()
    monkeypatch.setattr(Path, "stat", stat)
    with new_files([old], [scene], True) as (draft,):
        draft.write_text("new")
    with pytest.raises(RsdeployError, match="would replace an input"):
        new_files([scene], [scene], True).__enter__()
    assert contents(tmp_path) == {"scene.tif": "", "map.tif": "new"}


def test_drafts_within_drafts_leave_most_of_windows_260_characters(tmp_path):
    with (
        new_folder(tmp_path / "result", [], False, []) as result,
        new_folder(result / "bundle", [], False, []) as bundle,
        new_files([bundle / "plan.bin"], [], False) as (draft,),
    ):
        draft.write_text("plan")
    assert len(str(draft.relative_to(tmp_path))) < 80
    assert contents(tmp_path) == {"result/bundle/plan.bin": "plan"}


def test_a_name_that_the_disk_refuses_is_found_before_the_work(tmp_path):
    with pytest.raises(RsdeployError, match="Cannot write"):
        new_files([tmp_path / "new" / ("a" * 300)], [], False).__enter__()
    assert not any(tmp_path.iterdir())


def test_a_stored_path_has_slashes_and_may_lie_on_another_drive(tmp_path, monkeypatch):
    mask = tmp_path / "masks" / "a.tif"
    assert relative_path(mask, tmp_path / "saved") == "../masks/a.tif"
    monkeypatch.setattr(os.path, "relpath", lambda *_, plain=ntpath.relpath: plain("C:/a", "D:/"))
    assert relative_path(mask, "D:/") == mask.as_posix()
