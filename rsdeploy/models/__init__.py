"""The models, by name."""

from rsdeploy.models.base import Model
from rsdeploy.models.iabc.network import Iabc

MODELS: dict[str, type[Model]] = {"iabc": Iabc}
