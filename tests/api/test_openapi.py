import json
import os
import re
from pathlib import Path

import pytest
import requests
import schemathesis
from hypothesis import HealthCheck, Phase, given, settings
from pydantic import TypeAdapter
from schemathesis import GenerationMode
from schemathesis.checks import not_a_server_error

import ssmh
from ssmh import answers
from tests.api.checks import at, item, routes, tasks_held
from tests.api.compatibility import SNAPSHOT, breaking_changes

EXAMPLES = int(os.environ.get("SSMH_TEST_EXAMPLES", "10"))  # For each route, valid and invalid.
SEA = {"tags": ["sea"]}
REFERENCE = Path(__file__).parents[2] / "docs" / "api.md"


def operations(document):
    for path, methods in document["paths"].items():
        yield from ((method.upper(), path, each) for method, each in methods.items())


def test_the_api_still_serves_programs_written_for_the_snapshot(service):
    released = json.loads(SNAPSHOT.read_text())
    current = service.json("GET", "/openapi.json")
    assert breaking_changes(released, current) == []
    assert released["components"]["schemas"].keys() <= current["components"]["schemas"].keys()


def edited(path, value):
    """The snapshot with the value at this path replaced or, if it is None, removed."""
    node = document = json.loads(SNAPSHOT.read_text())
    *parents, last = path.replace("#", "components schemas").split()
    for key in parents:
        node = node[int(key) if isinstance(node, list) else key]
    if value is None:
        del node[last]
    else:
        node[last] = value
    return document


@pytest.mark.parametrize(
    ("path", "value", "finding"),
    [
        ("paths /v1/stats", None, "GET /v1/stats: is gone"),
        ("paths /v1/items/{id} delete responses 204", None, "no longer answers 204"),
        ("paths /v1/items post requestBody content application/x-ndjson", None, "no longer"),
        ("paths /v1/review get parameters 0 name", "count", "query k is gone"),
        ("paths /v1/review get parameters 0 required", True, "query k is required now"),
        ("paths /v1/review get parameters 0 schema maximum", 50, "allows other values"),
        ("# SearchBody properties k default", 20, "body.k has another default"),
        ("# SearchBody properties tags anyOf", [{"type": "null"}], "body.tags has another type"),
        ("# Training properties solver anyOf 0 enum", ["paper"], "solver allows other values"),
        ("# Hit properties score", None, "200.hits[].score is gone"),
        ("# Hit properties id type", "integer", "200.hits[].id has another type"),
        ("# Hit required", [], "200.hits[].id is optional now"),
        ("# Task properties status enum", ["queued", "paused"], "status allows other values"),
    ],
)
def test_a_breaking_change_is_caught(path, value, finding):
    found = breaking_changes(json.loads(SNAPSHOT.read_text()), edited(path, value))
    assert any(finding in each for each in found), found


@pytest.mark.parametrize(
    ("path", "value"),
    [
        ("paths /v1/new", {"get": {"responses": {}}}),
        ("paths /v1/review get parameters 0 schema maximum", 5000),
        ("paths /v1/stats get description", "In other words."),
        ("# SearchBody properties new", {"type": "integer"}),
        ("# Training properties solver anyOf 0 enum", ["closed-form", "paper", "new"]),
        ("# Hit properties new", {"type": "string"}),
    ],
)
def test_an_addition_is_no_breaking_change(path, value):
    assert breaking_changes(json.loads(SNAPSHOT.read_text()), edited(path, value)) == []


@pytest.mark.parametrize("world", ["scratch", "gallery"])
def test_every_example_works(request, world):
    server = request.getfixturevalue(world)
    with tasks_held(server):
        for method, path, operation in operations(server.json("GET", "/openapi.json")):
            if "requestBody" not in operation:
                continue
            examples = operation["requestBody"]["content"]["application/json"]["examples"]
            assert examples
            if path.endswith("/download"):  # No example's item has a file.
                continue
            for name, example in examples.items():
                parameters = [
                    each for each in operation.get("parameters", []) if each["in"] == "path"
                ]
                values = {each["name"]: each["examples"][name]["value"] for each in parameters}
                answer = server.json(method, path.format(**values), json=example["value"])
                assert not answer.get("failed")
                if "search" in path:
                    [result] = answer.get("results", [answer])
                    assert result["hits"]
    assert server.http.delete(at("example")).status_code == 204


def test_answers_have_exactly_the_described_fields(scratch):
    def check(method, path, template=None, **request):
        response = scratch.http.request(method, path, **request)
        operation = paths[template or path][method.lower()]
        described = operation["responses"][str(response.status_code)]["content"]["application/json"]
        shape = getattr(answers, described["schema"]["$ref"].split("/")[-1])
        # Validation drops the fields that the shape lacks, so any such field makes a difference.
        assert TypeAdapter(shape).validate_json(response.content, strict=True) == response.json()
        unchecked.remove(operation["operationId"])
        return response.json()

    document = scratch.json("GET", "/openapi.json")
    paths, unchecked = document["paths"], {each["operationId"] for *_, each in operations(document)}
    for route in ("search", "encode", "annotate"):
        body = {"tags": ["sea", "skii"]}
        check("POST", f"/v1/{route}/text", f"/v1/{route}/{{modality}}", json=body)
    check(
        "POST", "/v1/search/text/batch", "/v1/search/{modality}/batch", json={"queries": [SEA, 1]}
    )
    check("POST", "/v1/items", json={"items": [item("a", text={"text": "the sea"}), 1]})
    check("GET", at("a"), "/v1/items/{id}")
    check("PATCH", at("a"), "/v1/items/{id}", json={"labels": ["beach"]})
    check("POST", "/v1/items/tag", json={"ids": ["a", "absent"], "add": ["sun"]})
    check("GET", at("a", "/similar"), "/v1/items/{id}/similar")
    check("POST", "/v1/search", json={"like": [{"id": "a"}], "text": "sea in 2019"})
    check("POST", "/v1/tags/rename", json={"from": "sun", "to": "sunshine"})
    check("POST", "/v1/items/delete", json={"ids": ["a"], "trash": True})
    assert check("GET", "/v1/trash")["items"]
    check("GET", "/v1/duplicates")
    check("POST", "/v1/trash/restore", json={"ids": ["absent"]})
    check("DELETE", "/v1/trash")
    check("POST", "/v1/items/update", json={"items": [{"id": "beach-0", "text": "sun"}, 1]})
    check("POST", "/v1/items/count", json={})
    own, template = "/v1/collections/described", "/v1/collections/{name}"
    check("PUT", own, template, json={"dimensions": {"image": 2}})
    check("GET", own, template)
    check("GET", "/v1/collections")
    check("POST", f"{own}/keys", f"{template}/keys", json={})
    check("GET", f"{own}/keys", f"{template}/keys")
    check("GET", "/v1/library")
    with tasks_held(scratch):
        task = check("POST", "/v1/models", json={})
        version = check("GET", "/v1/models")["active"]
        check("POST", f"/v1/models/{version}/activate", "/v1/models/{version}/activate")
        check("POST", "/v1/models/release")
        check("GET", f"/v1/tasks/{task['id']}", "/v1/tasks/{id}")
        for path in ("/v1/tasks", "/v1/items", "/v1/tags", "/v1/review", "/v1/stats"):
            check("GET", path)
    check("GET", "/healthz")
    check("GET", "/readyz")
    # These give no JSON.
    assert {name for name in unchecked if not name.endswith("_in_collection")} == {
        *("read_thumbnail", "read_original", "download_items", "read_metrics"),
        *("delete_item", "delete_collection", "revoke_key"),
    }


@pytest.mark.slow
def test_schemathesis_finds_no_server_error(scratch):
    document = scratch.json("GET", "/openapi.json")
    # Left to chance, no request would get past the 404 for its modality or its id.
    real = {"modality": ["image", "text", "audio"], "id": ["beach-0", "city-1", "absent"]}
    real["name"] = ["fuzzed", "default", "absent"]
    own = {"dimensions": {"image": 2, "text": 2}, "same_space": True}
    # A network would be downloaded.
    del document["components"]["schemas"]["NewCollection"]["properties"]["image_features"]
    for *_, operation in operations(document):
        for parameter in operation.get("parameters", []):
            if parameter["name"] in real:
                parameter["schema"]["enum"] = real[parameter["name"]]
    schema = schemathesis.openapi.from_dict(document)
    # This allows the same characters as the default, "utf-8", for which Hypothesis would first
    # spend seconds trying to encode every one.
    schema.config.generation.codec = None
    statuses = set()

    def fuzz(operation, mode):
        # The test profile derandomizes Hypothesis, which seeds it.
        @settings(
            max_examples=EXAMPLES, phases=[Phase.generate], suppress_health_check=list(HealthCheck)
        )
        @given(operation.as_strategy(generation_mode=mode))
        def run(case):
            response = case.call_and_validate(
                base_url=scratch.url, session=session, checks=[not_a_server_error]
            )
            statuses.add(response.status_code)

        run()

    with tasks_held(scratch), requests.Session() as session:
        session.trust_env = False
        for method, path, described in operations(document):
            if described["operationId"].endswith("_in_collection") or path.endswith("/keys"):
                scratch.http.put("/v1/collections/fuzzed", json=own)
            places = {each["in"] for each in described.get("parameters", [])}
            fuzz(schema[path][method], GenerationMode.POSITIVE)
            if "query" in places or "requestBody" in described:
                fuzz(schema[path][method], GenerationMode.NEGATIVE)
    assert statuses >= {200, 202, 204, 404, 422}
    assert "Traceback" not in scratch.log()


def test_every_route_is_documented():
    text = REFERENCE.read_text()
    assert [
        each for each in routes() if each[0] != "HEAD" and "`{} {}`".format(*each) not in text
    ] == []


def test_every_error_code_of_the_api_is_documented():
    package = Path(ssmh.__file__).parent
    files = [package / f"{name}.py" for name in ("item_json", "index/filters", "service/limits")]
    for job in ("searching", "editing", "collections"):
        files += package.glob(f"service/{job}/*.py")
    files += [path for path in package.glob("api/**/*.py") if path.name != "server.py"]
    kinds = "|".join(kind.__name__ for kind in ssmh.SSMHError.__subclasses__())
    codes = {
        code for path in files for code in re.findall(rf'(?:{kinds})\(\s*"(\w+)"', path.read_text())
    }
    assert len(codes) > 30
    assert sorted(code for code in codes if f"`{code}`" not in REFERENCE.read_text()) == []
