"""Spells a command for the user to paste."""

import os
import re
import shlex  # noqa: TID251


def spell_command(*words: object) -> str:
    """Join a command's words, quoted so that they can be pasted into this system's shell."""
    return " ".join(map(_quote_for_windows if os.name == "nt" else shlex.quote, map(str, words)))


def _quote_for_windows(word: str) -> str:
    """Quote for cmd and PowerShell. `subprocess.list2cmdline` would leave `&` and `(` bare."""
    if re.fullmatch(r"[\w\\/:.+-]+", word):
        return word
    return '"' + re.sub(r"\\+$", r"\g<0>\g<0>", word) + '"'  # A last backslash would escape it.
