"""The file behind `--report`: JSON, or one HTML page."""

import json
import shutil
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rsdeploy_runtime.core import (
    OutputError,
    PathLike,
    check_target,
    new_files,
    noted_warnings,
    release_freed_memory,
)

if TYPE_CHECKING:
    from rsdeploy.maps import MapPreview

_HTML = (".html", ".htm")


@dataclass(frozen=True)
class Report:
    """A report that is being written, or none at all."""

    target: Path | None = None
    draft: Path | None = None

    @property
    def is_html(self) -> bool:
        return self.target is not None and self.target.suffix.lower() in _HTML

    def protect(self, inputs: Iterable[PathLike]) -> None:
        """Refuse to go on if the report would replace one of these."""
        if self.target:
            check_target(self.target, inputs, overwrite=True)

    def keep_if_of(self, job: str) -> bool:
        """Leave an existing report of this job as it is, and return whether there is one."""
        if self.target and self.draft and is_report_of(self.target, job):
            return bool(shutil.copy2(self.target, self.draft))
        return False

    def write(
        self,
        command: str,
        subject: str,
        data: Mapping[str, Any],
        previews: Sequence["MapPreview"] = (),
    ) -> None:
        if self.draft is None:
            return
        if self.is_html:
            from rsdeploy.reports.pages import render

            release_freed_memory()
            with self.draft.open("w", encoding="utf-8", errors="replace") as page:
                page.writelines(render(command, subject, data, previews, noted_warnings()))
        else:
            self.draft.write_text(json.dumps(data, indent=1) + "\n", encoding="utf-8")


@contextmanager
def new_report(
    path: PathLike | None, inputs: Iterable[PathLike], overwrite: bool
) -> Iterator[Report]:
    """Check the path before the work, and put the report there after it."""
    if path is None:
        yield Report()
        return
    if Path(path).suffix.lower() not in (".json", *_HTML):
        raise OutputError(
            f"Cannot write the report as {path}. Give it a name that ends in .json or .html."
        )
    with new_files([Path(path)], inputs, overwrite) as (draft,):
        yield Report(Path(path), draft)


def is_report_of(path: PathLike | None, job: str) -> bool:
    """Return whether this job wrote the file, so that a resumed run may write it again."""
    with suppress(OSError), Path(path or "").open("rb") as file:
        return job.encode() in file.read(400)
    return False
