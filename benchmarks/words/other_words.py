"""Corel5k's keywords in other words and languages, with each kind of text features."""

import json
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.words.photos import Photos, index, service
from benchmarks.words.tags import mean_average_precision, ranking, tag_matrix
from ssmh.errors import InvalidInput
from ssmh.features import FeatureOptions
from ssmh.models import TrainOptions

FOLDER = Path(__file__).parents[1]
LABELLED = 0.1


def wordings() -> dict[str, dict[str, str]]:
    """For each way to ask, the query for each keyword."""
    synonyms = json.loads((FOLDER / "corel5k_synonyms.json").read_bytes())["synonyms"]
    foreign = json.loads((FOLDER / "corel5k_translations.json").read_bytes())
    return {
        "the keyword": {keyword: keyword for keyword in synonyms},
        '"A photo of" it': {keyword: f"A photo of {keyword}." for keyword in synonyms},
        "a synonym": synonyms,
        **{
            language: {keyword: words[place] for keyword, words in foreign["translations"].items()}
            for place, language in enumerate(foreign["languages"])
        },
    }


def by_other_words(taught: Photos, bare: Photos, text_features: str) -> Iterator[float]:
    """The MAP on the bare photos for each wording. A query that is refused finds them at random."""
    options = TrainOptions(features=FeatureOptions(text_features=text_features))
    chance = np.random.default_rng(0).permutation(len(bare.ids)).tolist()
    shown = {tag for own in bare.tags for tag in own}
    with service(taught.items(LABELLED), options) as client:
        index(client, taught.items(LABELLED) + bare.bare())

        def found(text: str) -> list[int]:
            try:
                return ranking(client, {"text": text}, bare)
            except InvalidInput:
                return chance

        for queries in wordings().values():
            keywords = [keyword for keyword in queries if keyword in shown]
            orders = [found(queries[keyword]) for keyword in keywords]
            yield mean_average_precision(orders, tag_matrix(bare, keywords).T)
