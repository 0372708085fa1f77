import numpy as np
import pytest
import rasterio
from numpy.testing import assert_allclose, assert_array_equal

import rsdeploy
from rsdeploy import RsdeployError
from tests.mapping.test_resume import interrupt_at
from tests.simulated import CLASS_IDS, read_band, simulate


def bands_of(path):
    with rasterio.open(path) as dataset:
        assert dataset.descriptions == tuple(f"class {number}" for number in CLASS_IDS)
        return dataset.read()


def test_each_class_has_a_band_however_the_work_is_cut_up(default_model, tmp_path):
    made = simulate((300, 410), noise=3)
    made.sensors["lidar"][:, :140, :270] = np.nan
    scene = made.write(tmp_path)

    def predict(name, **options):
        files = {"output": tmp_path / f"{name}.tif", "probabilities": tmp_path / f"{name}-p.tif"}
        return rsdeploy.predict(default_model.bundle, **scene, **files | options)

    predict("whole", confidence=tmp_path / "sure.tif")
    bands, labels = bands_of(tmp_path / "whole-p.tif"), read_band(tmp_path / "whole.tif")
    assert_array_equal(np.isnan(bands), np.broadcast_to(labels == 0, bands.shape))
    known = bands[:, labels > 0]
    assert_allclose(known.sum(axis=0), 1, atol=1e-4)
    own = known[np.searchsorted(CLASS_IDS, labels[labels > 0]), np.arange(known.shape[1])]
    assert_array_equal(own, known.max(axis=0))
    assert (own >= read_band(tmp_path / "sure.tif")[labels > 0] - 1e-4).all()

    with pytest.raises(KeyboardInterrupt):
        predict("resumed", tile=128, progress=interrupt_at(0.5))
    with pytest.raises(RsdeployError, match="another --probabilities"):
        predict("resumed", resume=True, probabilities=None)
    assert predict("resumed", resume=True)["resumed_pixels"]
    predict("cluster", scheduler="local", threads=1, cog=True, min_area="5px")
    for name in ("resumed", "cluster"):
        assert_array_equal(bands_of(tmp_path / f"{name}-p.tif"), bands)
