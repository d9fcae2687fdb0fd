"""Changing the tags of stored items."""

from collections.abc import Collection, Mapping, Sequence

from ssmh.answers import Failure, Tagged
from ssmh.errors import InvalidInput, SSMHError, brief
from ssmh.features import fold
from ssmh.features.words.spelling import clean_weights
from ssmh.index import Encoded
from ssmh.items import Item, Tags, Vector, captions_of, tags_of, words_input
from ssmh.models import Model
from ssmh.service.catalog import Catalog, unknown_item
from ssmh.service.edits import begin_edit
from ssmh.service.limits import check_ids, check_input, shown_id


def tag(
    catalog: Catalog, ids: Sequence[str], add: Collection[str], remove: Collection[str]
) -> Tagged:
    """Add and remove tags in one write. An item that cannot be changed fails alone."""
    settings = catalog.settings
    _check_request(ids, add, remove, catalog)
    added, removed = clean_weights(dict.fromkeys(add, 1.0)), set(map(fold, remove))
    errors: dict[str, SSMHError | None] = {}
    changed: list[Item] = []

    def change(items: list[Item], version: str) -> tuple[list[Item], Encoded]:
        model = catalog.model_named(version)
        for item in items:
            errors[item.id] = None
            try:
                begin_edit(item)
                inputs = dict(item.inputs)
                for modality, given in inputs.items():
                    if removed.intersection(map(fold, old := tags_of(given))):
                        kept = {tag: old[tag] for tag in old if fold(tag) not in removed}
                        item.inputs[modality] = words_input(kept, captions_of(given))
                modality = tag_modality(model)
                tags = tags_of(item.inputs.get(modality))
                set_tags(
                    item, modality, {**tags, **{t: w for t, w in added.items() if t not in tags}}
                )
                check_input(item.inputs.get(modality, Tags({})), settings)
            except SSMHError as error:
                errors[item.id] = error
                continue
            if item.inputs != inputs:
                changed.append(item)
        return changed, Encoded(*model.represent(changed))

    tag_modality(catalog.model())
    catalog.index.update_many([each for each in ids if shown_id(each, settings) == each], change)
    failed: list[Failure] = [
        {
            "position": position,
            "id": shown_id(item_id, settings),
            "code": error.code,
            "message": error.message,
        }
        for position, item_id in enumerate(ids)
        if (error := errors[item_id] if item_id in errors else unknown_item(item_id))
    ]
    return {"changed": [item.id for item in changed], "failed": failed}


def tag_modality(model: Model) -> str:
    """Return the modality that an item's tags are kept under, which is the first that takes any."""
    for modality, featurizer in model.featurizers.items():
        if featurizer.vocabulary is not None:
            return modality
    raise InvalidInput(
        "wrong_input",
        f"Model {model.version} was trained on ready-made features alone, so its items take no "
        "tags. Use labels or metadata, or train on data that has pictures or tags.",
    )


def set_tags(item: Item, modality: str, weights: Mapping[str, float]) -> None:
    """Replace the item's tags under this modality. Its captions stay."""
    given, weights = item.inputs.get(modality), clean_weights(weights)
    if isinstance(given, Vector):
        if weights:
            raise InvalidInput(
                "wrong_input",
                f"Item {brief(item.id)} has features under {brief(modality)}, and tags would "
                "replace them. To do that, index the item again.",
            )
    elif weights or captions_of(given):
        item.inputs[modality] = words_input(weights, captions_of(given))
    else:
        item.inputs.pop(modality, None)
    item.inputs = {name: each for name, each in item.inputs.items() if each != Tags({})}
    if not item.inputs:
        raise InvalidInput(
            "empty_item",
            f"Item {brief(item.id)} has nothing but its tags. Leave it one, or delete the item.",
        )


def _check_request(
    ids: Sequence[str], add: Collection[str], remove: Collection[str], catalog: Catalog
) -> None:
    check_ids(ids, catalog.settings)
    for tags in (add, remove):
        check_input(Tags(dict.fromkeys(tags, 1.0)), catalog.settings)
    adding, removing = (set(map(fold, tags)) - {""} for tags in (add, remove))
    if not adding and not removing:
        raise InvalidInput("invalid_body", "There is no tag to change. Send 'add' or 'remove'.")
    if both := adding & removing:
        raise InvalidInput(
            "invalid_body", f"{brief(min(both))} is in 'add' and in 'remove'. Leave it in one."
        )
