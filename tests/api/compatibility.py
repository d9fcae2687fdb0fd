"""What would break a program that was written against the released OpenAPI description.

After adding to the API, refresh the snapshot so that the addition is guarded too:

    python -m tests.api.compatibility

That refuses to record a breaking change.
"""

import json
import math
import sys
from pathlib import Path

from ssmh.api.app import create_app
from ssmh.settings import Settings

SNAPSHOT = Path(__file__).with_name("openapi.json")

_LOWER = ("minimum", "exclusiveMinimum", "minLength", "minItems")
_UPPER = ("maximum", "exclusiveMaximum", "maxLength", "maxItems")


def breaking_changes(old, new):
    old, new = (_inlined(document["paths"], document) for document in (old, new))
    return [
        f"{method.upper()} {path}: {change}"
        for path, operations in old.items()
        for method, operation in operations.items()
        for change in _operation(operation, new.get(path, {}).get(method))
    ]


def _inlined(value, document):
    if isinstance(value, list):
        return [_inlined(each, document) for each in value]
    if not isinstance(value, dict):
        return value
    if "$ref" in value:
        return _inlined(document["components"]["schemas"][value["$ref"].split("/")[-1]], document)
    return {key: _inlined(each, document) for key, each in value.items()}


def _operation(old, new):
    if new is None:
        yield "is gone"
        return
    if old["operationId"] != new["operationId"]:
        yield "has another operationId, which generated clients use as a name"
    yield from _schema("parameters", _parameters(old), _parameters(new), sent=True)
    bodies = [each.get("requestBody", {}) for each in (old, new)]
    if bodies[1].get("required") and not bodies[0].get("required"):
        yield "needs a body"
    yield from _content("body", *bodies, sent=True)
    for status, response in old["responses"].items():
        if status in new["responses"]:
            yield from _content(status, response, new["responses"][status], sent=False)
        else:
            yield f"no longer answers {status}"


def _parameters(operation):
    named = {f"{each['in']} {each['name']}": each for each in operation.get("parameters", [])}
    return {
        "properties": {name: each["schema"] for name, each in named.items()},
        "required": [name for name, each in named.items() if each.get("required")],
    }


def _content(where, old, new, *, sent):
    for media, described in old.get("content", {}).items():
        if (now := new.get("content", {}).get(media)) is None:
            yield f"{where} is no longer {media}"
        else:
            yield from _schema(where, described.get("schema", {}), now.get("schema", {}), sent=sent)


def _schema(where, old, new, *, sent):
    """What a program `sent` must still be taken; what it is answered must be what it knows."""
    if sent and old.get("default") != new.get("default"):
        yield f"{where} has another default"
    narrow, wide = (old, new) if sent else (new, old)
    for option in narrow.get("anyOf", [narrow]):
        matches = [each for each in wide.get("anyOf", [wide]) if _type_covers(each, option)]
        if not matches:
            yield f"{where} has another type"
            continue
        if not _values_cover(matches[0], option):
            yield f"{where} allows other values"
        pair = (option, matches[0]) if sent else (matches[0], option)
        yield from _parts(where, *pair, sent=sent)


def _parts(where, old, new, *, sent):
    was, now = (set(each.get("required", [])) for each in (old, new))
    for name in sorted(now - was if sent else was - now):
        yield f"{where}.{name} is {'required' if sent else 'optional'} now"
    for name, field in old.get("properties", {}).items():
        if name in new.get("properties", {}):
            yield from _schema(f"{where}.{name}", field, new["properties"][name], sent=sent)
        else:
            yield f"{where}.{name} is gone"
    for key in ("items", "additionalProperties"):
        before, after = (each.get(key, True) for each in (old, new))
        if sent and after is False and before is not False:
            yield f"{where} takes no other fields now"
        elif isinstance(before, dict) or isinstance(after, dict):
            pair = (each if isinstance(each, dict) else {} for each in (before, after))
            yield from _schema(f"{where}[]", *pair, sent=sent)


def _type_covers(wide, narrow):
    kinds = wide.get("type"), narrow.get("type")
    return kinds[0] in (None, kinds[1]) or kinds == ("number", "integer")


def _values_cover(wide, narrow):
    return (
        all(wide.get(key, -math.inf) <= narrow.get(key, -math.inf) for key in _LOWER)
        and all(wide.get(key, math.inf) >= narrow.get(key, math.inf) for key in _UPPER)
        and all(wide.get(key) in (None, narrow.get(key)) for key in ("multipleOf", "pattern"))
        and ("enum" not in wide or set(narrow.get("enum", [...])) <= set(wide["enum"]))
    )


if __name__ == "__main__":
    current = create_app(Settings()).openapi()
    if SNAPSHOT.exists() and (found := breaking_changes(json.loads(SNAPSHOT.read_text()), current)):
        sys.exit("\n".join(found))
    SNAPSHOT.write_text(json.dumps(current, indent=1, sort_keys=True) + "\n")
