import hashlib
import sys

import pytest

from rsdeploy_runtime.core import checksum, file_checksum, hashing


@pytest.mark.parametrize("has_built_in", [False, True])
@pytest.mark.parametrize("size", [0, 1000, 2_500_000])
def test_a_checksum_is_sha256_whichever_library_computes_it(
    tmp_path, monkeypatch, size, has_built_in
):
    if not has_built_in:
        monkeypatch.setitem(sys.modules, hashing._BUILT_IN, None)
    content = b"ab" * (size // 2)
    (tmp_path / "file").write_bytes(content)
    expected = hashlib.sha256(content).hexdigest()
    assert checksum(content) == file_checksum(tmp_path / "file") == expected
