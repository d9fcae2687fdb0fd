"""`ssmh serve FOLDER` with the real default network, which cannot be had at first."""

import pytest
from PIL import Image

from ssmh.errors import Unavailable
from ssmh.library.first_model import BEST_FIRST
from tests.features.pictures import picture_featurizer
from tests.planted import settings_in
from tests.server import Server, wait_until

COLOURS = ("red", "green", "blue")


@pytest.mark.slow
def test_a_failed_download_is_told_and_made_up_for_at_the_next_start(tmp_path, monkeypatch):
    try:
        picture_featurizer(best := BEST_FIRST[0])
    except Unavailable as error:
        pytest.skip(error.message)
    (folder := tmp_path / "photos").mkdir()
    for number, colour in enumerate(COLOURS):
        Image.new("RGB", (64, 48), colour).save(folder / f"{number}.png")

    def settled(server, features):
        status = server.json("GET", "/v1/library")
        return status["features"] == features and not status["stage"] and status

    with monkeypatch.context() as offline:
        offline.setenv("HF_HUB_OFFLINE", "1")
        offline.setenv("HF_HUB_CACHE", str(tmp_path / "empty"))
        with Server(settings_in(tmp_path), folder) as server:
            notice = wait_until(lambda: settled(server, "colour-gist"), 120, 0.2)["notice"]
            assert f"{best} is tried again" in notice
            assert "Check the name and the network" in notice
            assert notice in server.log()
            server.json("PATCH", "/v1/items/0.png", json={"tags": ["mine"]})

    with Server(settings_in(tmp_path), folder) as server:
        assert wait_until(lambda: settled(server, best), 300, 0.2)["notice"] is None
        for number, colour in enumerate(COLOURS):
            assert server.hits("text", text=colour)[0]["id"] == f"{number}.png"
        assert server.hits("text", tags=["mine"])[0]["id"] == "0.png"
