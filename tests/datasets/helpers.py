"""Comparing items, which hold arrays and so have no equality of their own."""

from ssmh.items import Picture, Vector


def plain_input(given):
    if isinstance(given, Vector):
        return given.values.tolist(), given.origin, given.thumbnail
    return given.source if isinstance(given, Picture) else given


def plain(items):
    return [
        (item.id, {k: plain_input(v) for k, v in item.inputs.items()}, item.labels, item.metadata)
        for item in items
    ]


def tags_of(dataset):
    return [list(given.weights) if given else None for given in dataset.columns["text"]]


def problems_of(dataset):
    return "\n".join(map(str, dataset.problems))
