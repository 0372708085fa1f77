"""Folders of scenes, paired by file name."""

import unicodedata
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from rsdeploy_runtime.core import (
    InputError,
    PathLike,
    Paths,
    Sensor,
    SensorInput,
    SensorInputs,
    no_sensor_error,
    one_line,
    path_list,
)
from rsdeploy_runtime.io.band_files import band_files, require_known_order
from rsdeploy_runtime.io.dataset_path import DatasetPath
from rsdeploy_runtime.io.formats.envi import ENVI_SUFFIXES
from rsdeploy_runtime.io.formats.registry import format_suffixes, is_plain_folder

# What lies beside scenes without being one.
_COMPANIONS = {
    *(".xml", ".ovr", ".msk", ".prj", ".tfw", ".tifw", ".wld", ".pgw", ".j2w", ".jgw", ".aux"),
    *(".sta", ".enp", ".rrd", ".lax", ".rpb", ".qml", ".qgz", ".dbf", ".shx", ".cpg", ".qix"),
    *(".sbn", ".sbx", ".qmd", ".qpj", ".gpkg-wal", ".gpkg-shm", ".clr", ".stx", ".npz"),
    *(".txt", ".md", ".csv", ".json", ".html", ".pdf", ".log", ".ini", ".db", ".unfinished"),
    *(".doc", ".docx", ".odt", ".rtf", ".xls", ".xlsx", ".ods", ".ppt", ".pptx", ".kmz", ".qgs"),
    *(".py", ".r", ".m", ".sh", ".bat", ".ipynb", ".yml", ".yaml", ".toml", ".md5", ".sha256"),
}
SHAPE_SUFFIXES = (".kml", ".gml", ".shp", ".geojson", ".fgb")  # Among scenes, these are footprints.
PICTURE_SUFFIXES = (".png", ".jpg", ".jpeg")
_LABELS_WHERE_ALONE = (".json", ".csv", ".kmz", ".xlsx", ".ods")


class SceneFolder:
    """The scenes in a folder, by their file names without the suffix.

    Where it holds only subfolders, and the first has band files, each of them is a scene.
    """

    def __init__(self, address: DatasetPath, of_labels: bool = False) -> None:
        self._address = address
        try:
            paths = sorted(Path(address.file).iterdir())
        except OSError as error:
            raise InputError(
                f"Cannot list {address}: {one_line(error)}. Check its permissions."
            ) from error
        from rsdeploy_runtime.io.formats.products.emit import without_side_files

        files: defaultdict[str, list[Path]] = defaultdict(list)
        paths = [path for path in without_side_files(paths) if path.name[0] != "."]
        folders = {path for path in paths if is_plain_folder(DatasetPath(str(path)))}
        paths = [path for path in paths if path not in folders]
        passed_over = _COMPANIONS if of_labels else _COMPANIONS | {*SHAPE_SUFFIXES}
        passed_over = passed_over - format_suffixes()
        kept = [path for path in paths if path.is_dir() or path.suffix.lower() not in passed_over]
        if of_labels and not kept:
            kept = [path for path in paths if path.suffix.lower() in _LABELS_WHERE_ALONE]
        if folders and not kept and not of_labels and _bands_in(min(folders)):
            kept = sorted(folders)
        for path in kept:
            files[_scene_name(path)].append(path)
        self._files = {name: _without_companions(alike) for name, alike in files.items()}
        self.names = sorted(self._files)
        if not self.names:
            raise InputError(f"{address} holds no scene. Name the folder that has the files.")

    def path(self, name: str) -> str:
        alike = self._files.get(name, [])
        if not alike:
            raise InputError(
                f"{self._address} has no file named {name}. Add it, or rename its file."
            )
        if len(alike) > 1:
            names = " and ".join(path.name for path in alike)
            raise _TwoFilesError(
                f"{self._address} holds both {names}. Keep one file for each scene."
            )
        return str(replace(self._address, file=str(alike[0])))


class SceneFiles:
    """A folder with a file for each scene, or one file or product that serves all scenes.

    Attributes:
        names: Its scenes; a single file has one.
    """

    def __init__(self, path: PathLike) -> None:
        self._path = DatasetPath.parse(path)
        self.is_folder = is_plain_folder(self._path)
        self._folder = SceneFolder(self._path) if self.is_folder else None
        self.names = self._folder.names if self._folder else [_scene_name(Path(self._path.file))]

    def path(self, name: str) -> str:
        return self._folder.path(name) if self._folder else str(self._path)

    def stacked_paths(self, name: str, trained: Sensor | None = None) -> list[str]:
        """Return the scene's file or, if it has a folder, the band files in that."""
        path = self.path(name)
        if not is_plain_folder(DatasetPath(path)):
            return [path]
        if not (bands := _bands_in(Path(path))):
            raise InputError(f"{path} does not hold the bands of one scene, a file each. Move it.")
        if trained:
            require_known_order(bands, trained)
        return bands


class SceneList:
    """The files of each scene. The first sensor gives `names` and `is_folder`.

    A folder of one-band files of the same ground is one scene, unless its files pair with other
    scenes or labels by name, or the model was `trained` on one band. Label files are no bands.
    A further sensor's folder may lack a scene, if the model `can_do_with` the other sensors.
    """

    def __init__(
        self,
        paths: SensorInputs,
        trained: Mapping[str, Sensor] | None = None,
        labels: Paths | None = None,
        can_do_with: Callable[[Collection[str]], bool] = lambda sensors: False,
    ) -> None:
        if not paths or not all(path_list(sensor.data) for sensor in paths.values()):
            raise no_sensor_error()
        addresses = [*map(DatasetPath.parse, path_list(labels))]
        self._labels = {Path(address.file).resolve() for address in addresses}
        folders = (SceneFolder(a, of_labels=True) for a in addresses if a.is_folder)
        self._paired = {name for folder in folders for name in folder.names}
        self._sensors: dict[str, tuple[list[SceneFiles], str | None]] = {}
        self.names: list[str] = []
        self._trained, self._can_do_with = trained or {}, can_do_with
        for name, (given, kind) in paths.items():
            known = self._trained.get(name)
            files = [part for path in path_list(given) for part in self._listed(path, known)]
            self._sensors[name] = files, kind
        first_files = next(iter(self._sensors.values()))[0]
        self.is_folder = first_files[0].is_folder
        if self.is_folder:  # A scene that only a later folder has must fail, and not be left out.
            self.names = sorted({n for part in first_files if part.is_folder for n in part.names})

    def paths(self, scene: str) -> dict[str, SensorInput]:
        """Return each sensor's files, whose bands are stacked."""
        inputs = {}
        for name in self._sensors_of(scene):
            files, kind = self._sensors[name]
            stacks = (part.stacked_paths(scene, self._trained.get(name)) for part in files)
            inputs[name] = SensorInput(tuple(path for stack in stacks for path in stack), kind)
        return inputs

    def unpaired(self, sensor: str) -> list[str]:
        """Return the names in a sensor's folders that are not those of scenes."""
        return sorted(self._names_in_folders(sensor) - {*self.names})

    def one_scene(self) -> dict[str, SensorInput]:
        """Return the files of the only scene. Refuse a folder of scenes."""
        for files, _ in self._sensors.values():
            if folder := next((part for part in files if part.is_folder), None):
                scene = Path(folder.path(folder.names[0]))
                raise InputError(
                    f"{scene.parent} is a folder of scenes. Name one, such as {scene}."
                )
        return self.paths(self.names[0])

    def _sensors_of(self, scene: str) -> list[str]:
        def lacks_scene(sensor: str) -> bool:
            names = self._names_in_folders(sensor)
            # A file that pairs with no scene may be this scene's, misnamed.
            return bool(names) and scene not in names and not self.unpaired(sensor)

        present = [sensor for sensor in self._sensors if not lacks_scene(sensor)]
        return present if self._can_do_with(present) else [*self._sensors]

    def _names_in_folders(self, sensor: str) -> set[str]:
        return {name for part in self._sensors[sensor][0] if part.is_folder for name in part.names}

    def _listed(self, path: str, known: Sensor | None) -> list[SceneFiles]:
        files, bands = SceneFiles(path), None
        takes_one_band = known is not None and known.bands == 1
        if files.is_folder and not takes_one_band and not self._paired & {*files.names}:
            with suppress(_TwoFilesError):
                paths = [files.path(name) for name in files.names]
                bands = band_files([f for f in paths if Path(f).resolve() not in self._labels])
        if not self.names:
            self.names = [Path(path).resolve().name] if bands else files.names
            self._paired |= {*files.names} if files.is_folder and not bands else set()
        if bands and known:
            require_known_order(bands, known)
        return [*map(SceneFiles, bands)] if bands else [files]


class _TwoFilesError(InputError):
    """Two files of a folder have one scene's name."""


def _bands_in(folder: Path) -> list[str] | None:
    try:
        files = SceneFolder(DatasetPath(str(folder)))
        paths = [files.path(name) for name in files.names]
    except InputError:
        return None
    return band_files(paths)


def _scene_name(path: Path) -> str:
    """Return `a` for `a.tif`, `a.dat`, `a.hdr` and `a.dat.hdr`; `a.1` with a header stays."""
    if path.is_dir() and path.suffix.lower() not in (".safe", ".zarr"):
        return unicodedata.normalize("NFC", path.resolve().name)
    if path.suffix.lower() == ".hdr":
        path = path.with_suffix("")
    is_bare = path.suffix.lower() not in ENVI_SUFFIXES and Path(f"{path}.hdr").exists()
    return unicodedata.normalize("NFC", path.name if is_bare else path.stem)


def _without_companions(paths: list[Path]) -> list[Path]:
    """Leave out headers and pictures, which count only where they are alone."""
    return [p for p in paths if p.suffix.lower() not in (".hdr", *PICTURE_SUFFIXES)] or paths[:1]
