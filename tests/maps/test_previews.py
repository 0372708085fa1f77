"""A scene's small picture."""

from contextlib import closing

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from rsdeploy.maps import ScenePreview, stretch
from rsdeploy_runtime.io import open_source
from tests.simulated import write_raster


@pytest.mark.parametrize(("layout", "rows_read"), [({}, 30), ({"compress": "deflate"}, 300)])
def test_a_plain_file_is_read_only_where_the_picture_shows_it(
    tmp_path, monkeypatch, layout, rows_read
):
    cube = np.random.default_rng(0).random((4, 300, 207), np.float32)
    write_raster(tmp_path / "cube.tif", cube, **layout)
    with closing(open_source(tmp_path / "cube.tif")) as source:
        read, areas = source.read, []
        monkeypatch.setattr(source, "read", lambda w, b: areas.append(w.area) or read(w, b))
        picture = ScenePreview(source, source.sensor, side=30).picture()
    assert_array_equal(picture, stretch(cube[[3, 2, 1], ::10, ::10]))
    assert sum(areas) == rows_read * 207
