"""The OpenAPI document, with examples that work on the active model.

Routes read their own bodies, so FastAPI cannot describe those. Each such route has the result of a
`takes_*` function as its `openapi_extra`.
"""

import copy
from contextlib import suppress
from functools import cached_property
from typing import Any

from fastapi import FastAPI, Response
from fastapi.openapi.utils import get_openapi
from pydantic import BaseModel
from pydantic.json_schema import models_json_schema

from ssmh.api.access import COLLECTIONS, PROBES
from ssmh.errors import SSMHError
from ssmh.features import Featurizer
from ssmh.service import Catalog
from ssmh.service.collections.registry import DEFAULT

Json = dict[str, Any]

_REFERENCE = "#/components/schemas/{model}"
_BODIES: set[type[BaseModel]] = set()  # Those that `takes_json` has referred to.
_FILE = {"type": "string", "format": "binary"}
_FORM = {"type": "object", "properties": {"file": _FILE}, "required": ["file"]}
_PLAIN_INPUTS: Json = {"text": {"tags": ["sky"]}}


def takes_json(body: type[BaseModel], others: Json | None = None) -> Json:
    """Describe a JSON body. `others` maps further media types to their schemas."""
    _BODIES.add(body)
    schema = {"$ref": _REFERENCE.format(model=body.__name__)}
    content = {"application/json": {"schema": schema}}
    content |= {media: {"schema": other} for media, other in (others or {}).items()}
    return {"requestBody": {"required": True, "content": content}}


def takes_input(body: type[BaseModel], options: type[BaseModel]) -> Json:
    """Describe a body that is JSON, or a picture with its options in the query string."""
    fields = options.model_json_schema()["properties"]
    parameters = [{"name": name, "in": "query", "schema": field} for name, field in fields.items()]
    described = takes_json(body, {"image/*": _FILE, "multipart/form-data": _FORM})
    return described | {"parameters": parameters}


def gives(*media_types: str) -> Json:
    """The arguments that describe a route whose answer is a file of one of these types."""
    content: Json = {media: {} for media in media_types}
    return {"response_class": Response, "responses": {200: {"content": content}}}


class OpenApiDocument:
    """Replaces `app.openapi`. Each call makes the examples anew, since the model may change."""

    def __init__(self, app: FastAPI) -> None:
        self._app = app

    def __call__(self) -> Json:
        document = copy.deepcopy(self._plain)
        inputs = _PLAIN_INPUTS
        if service := getattr(self._app.state, "service", None):
            with suppress(SSMHError):
                inputs = _working_inputs(service.collections.default.catalog)
        _add_examples(document["paths"], inputs)
        document["paths"] |= _inside_a_collection(document["paths"])
        return document

    @cached_property
    def _plain(self) -> Json:
        app = self._app
        document = get_openapi(
            title=app.title, version=app.version, summary=app.summary, routes=app.routes
        )
        document["servers"] = [{"url": "."}]  # A relative URL works under a proxy's prefix.
        pairs: list[Any] = [(body, "validation") for body in _BODIES]
        _, bodies = models_json_schema(pairs, ref_template=_REFERENCE)
        document["components"]["schemas"] |= bodies["$defs"]
        # An item's inputs are under its modalities' names, which a TypedDict cannot list.
        document["components"]["schemas"]["StoredItem"]["additionalProperties"] = True
        document["components"]["securitySchemes"] = {"key": {"type": "http", "scheme": "bearer"}}
        for path, operations in document["paths"].items():
            for operation in operations.values():
                if path not in PROBES:
                    operation["security"] = [{"key": []}, {}]
        return document


def _inside_a_collection(paths: Json) -> Json:
    """Describe each route under `/v1` again, as `access.Entrance` serves it in any collection."""
    inside = {}
    for path, operations in paths.items():
        if path.startswith("/v1/") and not path.startswith(COLLECTIONS):
            own = inside[path.replace("/v1", f"{COLLECTIONS}/{{name}}")] = copy.deepcopy(operations)
            for operation in own.values():
                body = operation.get("requestBody", {}).get("content", {}).get("application/json")
                examples = {name: {"value": DEFAULT} for name in (body or {}).get("examples", ())}
                name = {"name": "name", "in": "path", "required": True, "examples": examples}
                operation["parameters"] = [
                    name | {"schema": {"type": "string"}},
                    *operation.get("parameters", ()),
                ]
                operation["operationId"] += "_in_collection"
                operation["tags"] = ["in a collection"]
    return inside


def _working_inputs(catalog: Catalog) -> Json:
    """An example input for each modality, starting with those that take tags."""
    # The document needs no key, so it must not reveal the tags of a collection that does.
    private = bool(catalog.settings.api_key or catalog.settings.read_key)
    featurizers = sorted(catalog.model().featurizers.values(), key=lambda each: not each.vocabulary)
    return {each.modality: _working_input(each, private) for each in featurizers}


def _working_input(featurizer: Featurizer, private: bool) -> Json:
    if not featurizer.vocabulary:
        return {"features": [1.0] + [0.0] * (featurizer.width - 1)}
    if private:
        return _PLAIN_INPUTS["text"]
    return {"tags": [tag for tag, _ in featurizer.vocabulary.complete("", 2)]}


def _add_examples(paths: Json, inputs: Json) -> None:
    def give(path: str, method: str, bodies: Json, item_id: str = "") -> None:
        """Examples of one name belong together: the modality "text" with the body "text"."""
        operation = paths[path][method]
        content = operation["requestBody"]["content"]["application/json"]
        content["examples"] = {name: {"value": body} for name, body in bodies.items()}
        for parameter in operation.get("parameters", ()):
            if parameter["in"] == "path":
                parameter["examples"] = {name: {"value": item_id or name} for name in bodies}

    def target(name: str) -> Json:
        return {"target": next((other for other in inputs if other != name), "image")}

    searches = {name: given | target(name) for name, given in inputs.items()}
    batches = {name: {"queries": [given]} | target(name) for name, given in inputs.items()}
    item = {"id": "example", **inputs, "metadata": {"year": 2020}}
    give("/v1/search/{modality}", "post", searches)
    give("/v1/search/{modality}/batch", "post", batches)
    give("/v1/search", "post", {name: {"like": [{name: given}]} for name, given in inputs.items()})
    give("/v1/encode/{modality}", "post", inputs)
    give("/v1/annotate/{modality}", "post", inputs)
    give("/v1/items", "post", {"one item": {"items": [item]}})
    give("/v1/items/tag", "post", {"tag it": {"ids": [item["id"]], "add": ["holiday"]}})
    update = {"id": item["id"], "metadata": {"price": 9.5}}
    give("/v1/items/update", "post", {"a new price": {"items": [update]}})
    give("/v1/items/count", "post", {"by year": {"filter": {"year": 2020}}})
    give("/v1/items/delete", "post", {"by id": {"ids": ["unwanted.jpg"]}})
    give("/v1/items/download", "post", {"by id": {"ids": ["photo.jpg"]}})
    give("/v1/trash/restore", "post", {"none yet": {"ids": []}})
    give("/v1/tags/rename", "post", {"a slip": {"from": "portriat", "to": "portrait"}})
    give("/v1/items/{id}", "patch", {"label it": {"labels": ["outdoor"]}}, item["id"])
    own = {"dimensions": {"image": 512, "text": 512}, "same_space": True}
    give(f"{COLLECTIONS}/{{name}}", "put", {"own vectors": own}, "example")
    give(f"{COLLECTIONS}/{{name}}/keys", "post", {"to search": {"read_only": True}}, "example")
    give("/v1/models", "post", {"same settings": {}, "shorter codes": {"bits": 64}})
