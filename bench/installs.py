"""The README's ways to install, each followed by `rsdeploy map` outside the checkout.

Run `python -m bench.installs`. It uses the last commit, and needs the network or a package cache.
Words such as `clone`, `make` or `git` run only those ways. `make test-wheels` tries the wheels.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

from tests.simulated import simulate, write_raster

ROOT = Path(__file__).resolve().parents[1]
_INSTALL = f"python3 -m venv env && env/bin/pip install --quiet -c {ROOT}/constraints.txt"
_CLONE = f"git clone --quiet {ROOT.as_uri()} source"
WAYS = {
    "clone": f'{_CLONE} && {_INSTALL} "./source[train]"',
    "make": f"{_CLONE} && make -C source demo && ln -s source/.venv env",
    "git": f'{_INSTALL} "rsdeploy[train] @ git+file://localhost{ROOT}"',
}
_MAP = "env/bin/rsdeploy map --hsi hsi.tif --labels labels.tif --epochs 1 -o result"


def works(way: str) -> bool:
    """Install in a new environment, and map a simulated scene."""
    with tempfile.TemporaryDirectory() as temporary:
        folder, scene = Path(temporary), simulate((64, 80), ["hsi"])
        scene.write(folder)
        write_raster(folder / "labels.tif", scene.some_labels())
        subprocess.run(f"{WAYS[way]} && {_MAP}", shell=True, cwd=folder, check=False)
        return (folder / "result" / "report.html").exists()


if __name__ == "__main__":
    failed = [way for way in sys.argv[1:] or WAYS if not works(way)]
    sys.exit(f"Failed: {', '.join(failed)}" if failed else 0)
