import shutil

import pytest

import rsdeploy
from rsdeploy_runtime import RsdeployError
from tests.simulated import simulate


@pytest.mark.parametrize("change", [shutil.move, shutil.copyfile])
def test_an_input_that_changes_meanwhile_leaves_no_map(default_model, tmp_path, change):
    scene, other = (simulate((140, 40), seed=n).write(tmp_path / str(n)) for n in (1, 2))

    def progress(*_):
        if other["hsi"].exists():
            change(other["hsi"], scene["hsi"])

    with pytest.raises(RsdeployError, match=r"hsi\.tif changed while"):
        rsdeploy.predict(
            default_model.bundle, **scene, output=tmp_path / "map.tif", progress=progress
        )
    assert sorted(path.name for path in tmp_path.iterdir()) == ["1", "2"]
