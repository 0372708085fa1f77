import pytest

from rsdeploy import RsdeployError
from rsdeploy.models import configure


def configured(tmp_path, text):
    (tmp_path / "settings.toml").write_text(text)
    return configure("iabc", "edge", tmp_path / "settings.toml")


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("turned = 0.1", "no setting `turned`"),
        ("epochs = true", "`epochs` is True. It must be a whole number"),
        ("epochs = 1.5", "`epochs` is 1.5"),
        ("learning_rate = nan", "`learning_rate` is nan"),
        ("cnn = [[32, -3, 1]]", "`cnn` is"),
        ("components = {hsi = '3'}", "`components` is"),
    ],
)
def test_a_wrong_setting_is_named(line, words, tmp_path):
    with pytest.raises(RsdeployError, match=words):
        configured(tmp_path, line)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_settings_as_windows_saves_and_people_paste_them(encoding, tmp_path):
    text = "# Forêt\r\nepochs\u00a0= 12\rprojection = \u201cpca\u201d\r\n"
    (tmp_path / "settings.toml").write_bytes(text.encode(encoding))
    sizes, recipe = configure("iabc", "edge", tmp_path / "settings.toml")
    assert (sizes.projection, recipe.epochs) == ("pca", 12)
