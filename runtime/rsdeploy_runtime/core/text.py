"""Turns the bytes of a user's text file into text."""

import math


def decode_text(content: bytes) -> str:
    """Decode by the byte-order mark, or else as UTF-8 if that is valid, or else as Windows-1252."""
    from charset_normalizer import from_bytes  # A GeoTIFF is mapped without loading it.

    matches = from_bytes(
        content,
        cp_isolation=["utf_8", "utf_16", "cp1252", "latin_1"],
        # Only validity counts. Judged by how likely it looks, short UTF-8 often loses.
        steps=1,
        chunk_size=1,
        threshold=math.inf,
        preemptive_behaviour=False,
    )
    return str(matches.best())
