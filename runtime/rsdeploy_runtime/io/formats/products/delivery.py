"""Finds a product's files, in a folder or an archive, by the name of its metadata file."""

import re
import tarfile
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from xml.etree import ElementTree

from rsdeploy_runtime.core import InputError, UnreadableError
from rsdeploy_runtime.io.dataset_path import DatasetPath
from rsdeploy_runtime.io.gdal import ARCHIVES
from rsdeploy_runtime.io.read_errors import DOWNLOAD_AGAIN, reading_file

# The group that matches names the mission, or the publisher of EnMAP and DESIS.
_METADATA = re.compile(
    r"(?P<sentinel2>MTD_MSIL\w+\.xml)"
    r"|(?P<landsat>[^.].*_MTL\.(txt|xml|json))"
    r"|(?P<dlr>([^.].*-)?METADATA\.XML)",
    re.IGNORECASE,
)
DLR_IMAGE = re.compile(
    r"(.*)SPECTRAL_IMAGE(_VNIR|_SWIR)?(_COG)?\.(tiff?|bsq|bil|bip|jp2|hdr)", re.IGNORECASE
)
_PACKED = (".he5", ".h5", ".nc", ".zip")  # PRISMA comes in a zip file, and EnMAP in two archives.
_DAMAGE = (OSError, EOFError, RuntimeError, zlib.error, zipfile.BadZipFile, tarfile.TarError)


@dataclass(frozen=True)
class Delivery:
    """The files of a product.

    Attributes:
        name: What the user called it.
        root: The folder or archive that holds it.
        metadata: The metadata file of each product there, as a path within `root`.
    """

    name: str
    root: Path
    metadata: tuple[str, ...]

    @property
    def mission(self) -> str:
        return _mission(self.metadata[0]) or ""

    @property
    def metadata_file(self) -> str:
        """The file on disk that holds the metadata."""
        return str(self.root / self.metadata[0] if self.root.is_dir() else self.root)

    def files(self, nested: bool = False) -> dict[str, str]:
        """Return GDAL's path for each file beside the metadata, or in the granules, by name."""
        if self.root.is_dir():
            paths = self.root.glob("GRANULE/**/*" if nested else "*")
            return {path.name: str(path) for path in sorted(paths) if path.name[0] != "."}
        prefix = "/vsizip/" if self.root.suffix.lower() == ".zip" else "/vsitar/"
        folder = PurePosixPath(self.metadata[0]).parent
        return {
            path.name: f"{prefix}{{{self.root.absolute()}}}/{path}"
            for path in sorted(map(PurePosixPath, _members(self.root)))
            if (folder / "GRANULE" in path.parents if nested else path.parent == folder)
            if path.name[0] != "."
        }

    def read_metadata(self, path: str | None = None) -> bytes:
        """Return the content of the metadata file, or of another `path` among the `files`."""
        name = path.rpartition("}/")[2] if path else self.metadata[0]
        with reading_file(self.name, *_DAMAGE, fix=DOWNLOAD_AGAIN):
            if self.root.is_dir():
                return Path(path or self.metadata_file).read_bytes()
            if self.root.suffix.lower() == ".zip":
                return zipfile.Path(self.root, name).read_bytes()
            with tarfile.open(self.root) as archive:
                member = archive.extractfile(name)
                return member.read() if member else b""

    def read_xml(self, path: str | None = None) -> ElementTree.Element:
        """Return that content without namespaces, which change with a product's version."""
        try:
            root = ElementTree.fromstring(self.read_metadata(path).lstrip())
        except ElementTree.ParseError as error:
            file = Path(path or self.metadata[0]).name
            raise self.wrong(f"is not whole XML ({file}: {error})") from error
        for element in root.iter():
            element.tag = element.tag.rpartition("}")[2]
        return root

    def number(self, text: str | None, key: str) -> float:
        """Return the value of a field that the product cannot be read without."""
        try:
            return float(text or "")
        except ValueError as error:
            raise self.wrong(f"has no number for {key}") from error

    def wrong(self, cause: str) -> InputError:
        return InputError(f"The metadata of {self.name} {cause}. Download the product again.")


def find_delivery(path: DatasetPath) -> Delivery | None:
    """Return the product that this folder, archive, metadata file or spectral image belongs to."""
    named = Path(path.file)
    if not path.exists:
        return None
    if named.is_dir():
        root, names = named, _without_strays(_names(named))
    elif named.name.lower().endswith(ARCHIVES):
        root, names = named, _without_strays(_members(named))
        if not any(map(_mission, names)) and any(n.lower().endswith(_PACKED) for n in names):
            raise UnreadableError(f"{path} holds a product that is not read packed. Unpack it.")
    elif image := DLR_IMAGE.fullmatch(named.name):
        wanted = f"{image[1]}METADATA.XML".lower()
        root, names = named.parent, [n for n in _names(named.parent) if n.lower() == wanted]
    else:
        root, names = named.parent, [named.name]
        if named.name.lower() == "metadata.xml" and named.name != "METADATA.XML":
            return None  # Other publishers' files of this name are GDAL's to read.
    # Landsat states the same in three files, which differ only in their suffix.
    metadata = {name.rpartition(".")[0]: name for name in sorted(names) if _mission(name)}
    return Delivery(str(path), root, tuple(metadata.values())) if metadata else None


def _mission(member: str) -> str | None:
    return match.lastgroup if (match := _METADATA.fullmatch(PurePosixPath(member).name)) else None


def _without_strays(names: list[str]) -> list[str]:
    """Leave out a metadata.xml or an MTL file that lies among other scenes than its own."""
    has_images = {
        "landsat": any(re.search(r"B\d+\.TIF$", name, re.IGNORECASE) for name in names),
        "dlr": any(map(DLR_IMAGE.fullmatch, names)),
    }
    return [name for name in names if has_images.get(_mission(name) or "", True)]


def _names(folder: Path) -> list[str]:
    try:
        return [path.name for path in folder.iterdir()]
    except OSError:
        return []  # Whoever reads it next says why.


def _members(archive: Path) -> list[str]:
    with reading_file(archive, *_DAMAGE, fix=DOWNLOAD_AGAIN):
        if archive.suffix.lower() == ".zip":
            with zipfile.ZipFile(archive) as zipped:
                return [member.filename for member in zipped.infolist() if not member.is_dir()]
        with tarfile.open(archive) as packed:
            return [member.name for member in packed if member.isfile()]
