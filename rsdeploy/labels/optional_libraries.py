"""Shapely and pyogrio, imported when first used: they come with an extra, and rasters need none."""

from typing import Any

from rsdeploy_runtime.core import import_extra


class _LazyModule:
    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> Any:
        return getattr(import_extra(self._name, "formats"), attribute)


shapely, pyogrio = _LazyModule("shapely"), _LazyModule("pyogrio")
