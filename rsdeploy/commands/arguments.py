"""What several commands do with their arguments before any work."""

from collections.abc import Collection

from rsdeploy_runtime.core import InputError, parse_size, resident_bytes
from rsdeploy_runtime.pipeline import DEFAULT_BUDGET


def require_choice(option: str, value: str, choices: Collection[str]) -> None:
    """Refuse a value that is none of the choices."""
    if value not in choices:
        raise InputError(f"There is no {option} `{value}`. Choose from {', '.join(choices)}.")


def memory_budget(max_memory: str | float | None) -> int:
    """Return the bytes that the process may hold: by default, 512 MB more than it holds now."""
    return resident_bytes() + DEFAULT_BUDGET if max_memory is None else parse_size(max_memory)
