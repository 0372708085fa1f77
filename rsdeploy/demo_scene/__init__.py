"""The public scene that `rsdeploy demo` maps, and the picture that it draws."""

from rsdeploy.demo_scene.indian_pines import CLASS_NAMES, CREDIT, write_indian_pines
from rsdeploy.demo_scene.picture import draw
