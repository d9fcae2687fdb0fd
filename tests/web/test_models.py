"""The Models view of a followed folder, which also retrains by itself."""

from playwright.sync_api import expect

from ssmh import Client
from ssmh.service.supervision.tasks import TaskBoard
from tests.api.gallery import COLOURS, picture
from tests.planted import settings_in
from tests.server import Server, wait_until


def test_retrain_waits_for_an_automatic_training_and_going_back_holds(tmp_path, visit):
    def tasks():
        return server.json("GET", "/v1/tasks")["tasks"]

    def press(name, scope=None):
        (scope or page).get_by_role("button", name=name, exact=True).click()

    def label(ids):
        for item_id in ids:
            client.patch(item_id, labels=[item_id.split("-")[1].removesuffix(".png")])

    (folder := tmp_path / "photos").mkdir()
    ids = [f"{n}-{name}.png" for n, name in enumerate(list(COLOURS) * 14)]
    for n, name in enumerate(list(COLOURS) * 14):
        picture(name, n).save(folder / ids[n])
    settings = settings_in(tmp_path)
    options = ("--no-browser", "--image-features", "colour-gist")
    with Server(settings, folder, *options) as server, Client(server.url) as client:
        wait_until(lambda: server.http.get("/v1/stats").json().get("items") == len(ids), 180)
        first = client.stats()["model"]
        page = visit(f"{server.url}/?view=models")
        first_card = page.locator(f"[data-version='{first}']")

        with TaskBoard(settings).runner_lock() as is_mine:  # No task starts meanwhile.
            assert is_mine
            label(ids[:20])
            expect(page.get_by_role("progressbar", name="Retraining automatically")).to_be_visible()
            press("Retrain")
            expect(page.get_by_text("Queued: training a new model.")).to_be_visible()
            wait_until(lambda: [task["automatic"] for task in tasks()] == [True, False])
        page.get_by_role("button", name="Activate it").click(timeout=120_000)
        expect(page.locator(".model").first).to_have_attribute("aria-current", "true")
        expect(page.locator(".model strong")).to_have_count(3)
        expect(paused := page.get_by_text("automatic retraining is paused")).to_have_count(0)

        press("Go back", first_card)
        expect(paused).to_be_visible()
        expect(page.locator(".model").first).to_contain_text("Last active")
        server.stop()
        server.start()
        label(ids[20:])
        picture("red", 99).save(folder / "late.png")  # Once it is read, retraining was considered.
        wait_until(lambda: client.stats()["items"] > len(ids))
        assert (len(tasks()), client.models()["held"]) == (4, True)

        page.reload()
        press("Resume automatic retraining")
        expect(page.locator(".notice.good")).to_contain_text("is now active", timeout=120_000)
        assert (client.release()["held"], client.models()["previous"]) == (False, first)
