"""Packs the plugin into `dist/rsdeploy-qgis.zip`, with this version's wheels from that folder."""

import re
import sys
from pathlib import Path
from zipfile import ZIP_DEFLATED, ZipFile

ROOT = Path(__file__).absolute().parents[1]
PLUGIN = ROOT / "qgis-plugin" / "rsdeploy_qgis"


def pack(folder: Path) -> None:
    """Write the zip into the folder that has the wheels."""
    (version,) = re.findall(r'^version = "(.+)"', (ROOT / "pyproject.toml").read_text(), re.M)
    wheels = sorted(folder.glob(f"rsdeploy-{version}-*.whl"))
    folder.mkdir(exist_ok=True)
    target = folder / "rsdeploy-qgis.zip"
    with ZipFile(target, "w", ZIP_DEFLATED) as packed:
        for path in sorted(PLUGIN.rglob("*.py")):
            packed.write(path, path.relative_to(PLUGIN.parent))
        metadata = (PLUGIN / "metadata.txt").read_text()
        packed.writestr(f"{PLUGIN.name}/metadata.txt", f"{metadata}version={version}\n")
        packed.write(ROOT / "LICENSE", f"{PLUGIN.name}/LICENSE")
        for wheel in wheels:
            packed.write(wheel, f"{PLUGIN.name}/wheels/{wheel.name}")
    held = ", ".join(wheel.name for wheel in wheels)
    print(f"Wrote {target}, with {held or 'no wheel. For Set up, run `make wheels` first.'}")


if __name__ == "__main__":
    pack(Path(sys.argv[1]))
