"""The accuracy of exported bundles on the real scenes, beside five scikit-learn baselines.

Run `python -m bench.accuracy`. Patterns such as `new-ground/muufl`, `robustness` or
`variants/.*/mgen` run only those rows. `RSDEPLOY_BENCH_FOLDER` keeps finished runs, so that it
carries on. The exit status is 1 if a target is missed.
"""

import os
import re
import sys
import tempfile
from pathlib import Path

from bench import many_scenes, new_ground, robustness, variants


def main(patterns: list[str], work: Path) -> int:
    """Print Markdown tables."""

    def is_wanted(name: str) -> bool:
        return not patterns or any(re.search(pattern, name) for pattern in patterns)

    work.mkdir(parents=True, exist_ok=True)
    parts = new_ground, robustness, many_scenes, variants
    missed = [name for part in parts for name in part.measure(work, is_wanted)]
    print(f"\nMissed: {'; '.join(missed)}" if missed else "\nNo target is missed.")
    return int(bool(missed))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(os.environ.get("RSDEPLOY_BENCH_FOLDER", temporary))
        sys.exit(main(sys.argv[1:], folder / "accuracy"))
