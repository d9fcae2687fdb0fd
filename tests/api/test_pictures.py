import base64
import io
import socket

import pytest
from PIL import ExifTags, Image

from tests.api.checks import at, ids, refused, upsert
from tests.api.gallery import picture
from tests.features.pictures import saved
from tests.planted import class_of

BLUE = saved(picture("blue", 99))
OWN = {"n": {"gte": 0}}  # Leaves out what other tests added.


def encoded(content):
    return {"base64": base64.b64encode(content).decode()}


def raw(content, media_type="image/png"):
    return {"content": content, "headers": {"Content-Type": media_type}}


FORMS = {
    "raw": raw(BLUE),
    "mistyped": raw(BLUE, "image/jpeg"),
    "untyped": raw(BLUE, "application/octet-stream"),
    "multipart": {"files": {"file": ("wrong.txt", BLUE, "text/plain")}},
    "wrapped": {"json": {"base64": base64.encodebytes(BLUE).decode()}},
    "url-safe": {"json": {"base64": base64.urlsafe_b64encode(BLUE).decode().rstrip("=")}},
    "data URL": {"json": {"base64": f"data:image/png;base64,{encoded(BLUE)['base64']}"}},
}


@pytest.mark.parametrize("form", FORMS)
def test_every_way_to_send_a_picture_gives_the_same_answer(gallery, form):
    asked = {"k": 3, "filter": '{"n": {"gte": 0}}'}
    hits = gallery.json("POST", "/v1/search/image", params=asked, **FORMS[form])["hits"]
    assert hits == gallery.hits("image", **encoded(BLUE), k=3, filter=OWN)
    assert [class_of(hit["id"]) for hit in hits] == ["blue"] * 3
    for route in ("/v1/encode/image", "/v1/annotate/image"):
        expected = gallery.json("POST", route, json=encoded(BLUE))
        assert gallery.json("POST", route, **FORMS[form]) == expected


@pytest.mark.parametrize("format", ["JPEG", "WEBP", "GIF", "TIFF", "BMP", "AVIF"])
def test_every_format_is_understood(gallery, format):
    answer = gallery.json("POST", "/v1/annotate/image", **raw(saved(picture("red", 99), format)))
    assert answer["labels"][0]["label"] == "red"


def test_the_features_of_a_stored_picture_search_like_the_picture(gallery):
    upsert(gallery, {"id": "kept", "image": encoded(BLUE)})
    stored = gallery.json("GET", at("kept"))["image"]
    expected = ids(gallery.hits("image", **encoded(BLUE)))
    assert ids(gallery.hits("image", **stored)) == expected
    assert ids(gallery.hits("image", features=stored["features"])) == expected
    foreign = gallery.http.post("/v1/search/image", json=stored | {"origin": "another extractor"})
    refused(foreign, 422, "wrong_input")


def test_a_thumbnail_is_a_small_upright_jpeg_without_exif(gallery):
    exif = Image.Exif()
    exif[ExifTags.Base.Orientation], exif[ExifTags.Base.Artist] = 6, "private"
    photo = saved(picture("red", size=(800, 400)), "JPEG", exif=exif)
    upsert(gallery, {"id": "turned", "image": encoded(photo)})
    assert gallery.json("PATCH", at("turned"), json={"labels": ["red"]})["has_thumbnail"]
    response = gallery.http.get(at("turned", "/thumbnail"))
    assert response.headers["content-type"] == "image/jpeg"
    small = Image.open(io.BytesIO(response.content))
    assert (small.format, small.mode, small.size) == ("JPEG", "RGB", (128, 256))
    assert not small.getexif()


def test_a_bad_picture_fails_alone_and_later_items_keep_their_own(gallery):
    huge = saved(Image.new("1", (1001, 1000)))
    inputs = [*map(encoded, (BLUE[:200], b"<html>", b"", huge)), {"base64": "@"}, encoded(BLUE)]
    items = [
        {"id": f"sent {n}", "image": given, "text": {"tags": [f"tag {n}"]}}
        for n, given in enumerate(inputs)
    ]
    assert [(each["id"], each["code"]) for each in upsert(gallery, *items)["failed"]] == [
        ("sent 0", "damaged_picture"),
        ("sent 1", "not_a_picture"),
        ("sent 2", "not_a_picture"),
        ("sent 3", "too_many_pixels"),
        ("sent 4", "invalid_base64"),
    ]
    last = gallery.json("GET", at("sent 5"))
    assert (last["tags"], last["predicted_labels"][0]["label"]) == (["tag 5"], "blue")


def test_too_many_pixels_are_refused_from_the_header_alone(gallery):
    header = saved(Image.new("1", (2000, 2000)))[:100]
    message = refused(gallery.http.post("/v1/search/image", **raw(header)), 413, "too_many_pixels")
    assert "SSMH_MAX_PIXELS" in message


@pytest.mark.parametrize(
    ("request_", "code", "named"),
    [
        ({"files": {"file": ("cut.png", BLUE[:200])}}, "damaged_picture", "cut.png"),
        ({"files": {"photo": ("a.png", BLUE)}}, "empty_query", "'file'"),
        ({"files": [("file", ("a", BLUE)), ("file", ("b", BLUE))]}, "invalid_multipart", "one"),
        (raw(BLUE, "multipart/form-data"), "invalid_multipart", "'file'"),
        (raw(BLUE, "multipart/form-data; boundary=x"), "invalid_multipart", "'file'"),
        (raw(b""), "not_a_picture", "empty"),
        ({"content": BLUE}, "invalid_json", "JSON"),
    ],
)
def test_a_bad_upload_is_told_the_cause(gallery, request_, code, named):
    assert named in refused(gallery.http.post("/v1/search/image", **request_), code=code)


def test_links_and_paths_in_a_request_are_never_opened(gallery, tmp_path):
    path = tmp_path / "a.png"
    path.write_bytes(BLUE)
    with socket.create_server(("127.0.0.1", 0)) as listener:
        link = f"http://127.0.0.1:{listener.getsockname()[1]}/a.png"
        for key in ("file", "url", "base64"):
            for value in (str(path), path.as_uri(), link):
                refused(gallery.http.post("/v1/search/image", json={key: value}))
                assert upsert(gallery, {"id": "named", "image": {key: value}})["indexed"] == 0
        refused(gallery.http.post("/v1/models", json={"image_features": str(path)}), 422)
        listener.setblocking(False)
        with pytest.raises(BlockingIOError):
            listener.accept()
