"""The last step of every export: the bundle's provenance, and the files that quote its digest."""

from datetime import datetime, timezone
from importlib import metadata
from typing import Any

from rsdeploy_export.stac import write_stac_item
from rsdeploy_runtime.model import Bundle, PlanFile, Provenance


def seal_bundle(bundle: Bundle, **known: Any) -> Bundle:
    """Finish a bundle. `known` has the fields of `Provenance` but the release and the date."""
    today = datetime.now(timezone.utc).date().isoformat()
    provenance = Provenance(metadata.version("rsdeploy"), today, **known)
    bundle = bundle.saved(provenance=provenance)
    write_stac_item(bundle)
    PlanFile(bundle).save()
    return bundle
