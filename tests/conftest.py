import os
from pathlib import Path
from uuid import uuid4

import pytest
from hypothesis import settings

pytest_plugins = ["tests.index.milvus.fixtures"]

# Tests run side by side, and BLAS threads that fight for a core are slower than one by far.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def isolated_environment(tmp_path_factory):
    """Keep the developer's own settings, libraries and feature cache out of the tests."""
    with pytest.MonkeyPatch.context() as patch:
        for name in list(os.environ):
            if name.startswith("SSMH_") and not name.startswith("SSMH_TEST_"):
                patch.delenv(name)
        patch.setenv("SSMH_CACHE_DIR", str(tmp_path_factory.mktemp("cache")))
        patch.setenv("XDG_STATE_HOME", str(tmp_path_factory.mktemp("state")))
        yield


@pytest.fixture(autouse=True)
def no_remembered_libraries(isolated_environment, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", f"{os.environ['XDG_STATE_HOME']}/{uuid4().hex}")


@pytest.fixture(scope="session")
def real_data():
    """The folder of real data sets, which cannot be shipped."""
    if not os.environ.get("SSMH_TEST_DATA"):
        pytest.skip("SSMH_TEST_DATA does not name the folder of real data sets")
    return Path(os.environ["SSMH_TEST_DATA"])


@pytest.fixture(scope="session")
def built_demo(tmp_path_factory):
    """A folder with `ssmh-demo` and its feature `cache`, made once for all workers. Copy them."""
    from ssmh.locks import locked
    from tests.planted import settings_in
    from tests.server import run

    if ready := os.environ.get("SSMH_TEST_DEMO"):  # As `.ci/run` has just built one.
        return Path(ready)
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "demo"
    folder.mkdir(exist_ok=True)
    with locked(folder / "building.lock"):
        if not (folder / "built").exists():
            settings = settings_in(folder, cache_dir=folder / "cache")
            built = run(settings, "demo", "--no-serve", cwd=folder)
            assert built.returncode == 0, built.stderr
            (folder / "built").touch()
    return folder


@pytest.fixture
def trained(tmp_path):
    """Settings whose model store holds one model of the planted world."""
    from tests.planted import settings_in, store_model

    settings = settings_in(tmp_path)
    store_model(settings)
    return settings
