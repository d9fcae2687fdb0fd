import shutil

import pytest

from ssmh.features.pictures.featurizer import PictureFeaturizer
from ssmh.service import Catalog
from tests.api.gallery import gallery_settings
from tests.cli.conftest import ssmh  # noqa: F401
from tests.library.home import Home, photo
from tests.planted import settings_in


@pytest.fixture(scope="session")
def picture_models(tmp_path_factory):
    return gallery_settings(tmp_path_factory.mktemp("pictures")).model_store


@pytest.fixture
def settings(tmp_path, picture_models, monkeypatch):
    """Where the `ssmh` fixture looks too."""
    settings = settings_in(tmp_path, cache_dir=tmp_path / "cache")
    shutil.copytree(picture_models, settings.model_store)
    for name in ("model_store", "data_dir", "cache_dir"):
        monkeypatch.setenv(f"SSMH_{name.upper()}", str(getattr(settings, name)))
    return settings


@pytest.fixture
def home(tmp_path, settings):
    """Three photos that have not been read yet."""
    for seed, name in enumerate(("cats/a.jpg", "cats/b.jpg", "c.jpg")):
        photo(tmp_path / "photos" / name, seed)
    with Catalog(settings) as catalog:
        yield Home(tmp_path / "photos", catalog)


@pytest.fixture(params=["sync", "index"])
def read(request, home):
    """Either way of reading the folder, which has been done once."""
    method = getattr(home, request.param)
    method()
    return method


@pytest.fixture
def extracted(monkeypatch):
    """The names of the pictures whose features were worked out."""
    names, decode = [], PictureFeaturizer._decode

    def noting(self, picture):
        names.append(picture.name)
        return decode(self, picture)

    monkeypatch.setattr(PictureFeaturizer, "_decode", noting)
    return names
