import numpy as np
import pytest

from ssmh.errors import Conflict
from ssmh.features import FeatureOptions, choose_featurizer, load_featurizer
from ssmh.items import Tags, Text
from ssmh.settings import Settings


@pytest.fixture(scope="module")
def featurizer(minilm):
    column = [Tags(dict.fromkeys(["ocean", "Car", "dog", "city", "sky"], 1))]
    options = FeatureOptions(text_features="minilm")
    return choose_featurizer("text", column, options, Settings()).fit(column)


def embed(featurizer, *inputs):
    return featurizer.transform(featurizer.prepare(inputs))


def test_unseen_words_and_captions_land_beside_their_synonyms(featurizer):
    known = embed(featurizer, *(Tags({tag: 1}) for tag in ("ocean", "car", "dog")))
    asked = embed(
        featurizer, Tags({"sea": 1}), Tags({"automobile": 1}), Text("A puppy is barking.")
    )
    assert (asked @ known.T).argmax(axis=1).tolist() == [0, 1, 2]
    assert featurizer.unknown(Tags({"automobile": 1})) == []


def test_an_unseen_word_moves_halfway_to_its_synonym_unless_there_were_captions(featurizer):
    words = Tags({"car": 1}), Tags({"automobile": 1})
    car, plain = embed(featurizer.fit([Text("A car by the ocean")]), *words)
    stored = load_featurizer(*featurizer.to_state(), Settings())
    halfway = (car + plain) / np.linalg.norm(car + plain)
    np.testing.assert_allclose(embed(stored, *words), [car, halfway], atol=1e-3)


def test_order_case_and_repeats_change_nothing(featurizer):
    clean, messy = Tags({"straße": 1, "sky": 1}), Tags({"#SKY": 1, "STRASSE": 1, "sky ": 1, "": 1})
    np.testing.assert_array_equal(*embed(featurizer, clean, messy))


def test_a_negative_weight_moves_away_from_a_tag(featurizer):
    city, sky, without = embed(
        featurizer, *map(Tags, [{"city": 1}, {"sky": 1}, {"sky": 1, "city": -1}])
    )
    assert without @ city < 0 < sky @ city


def test_what_the_model_cannot_read_is_unknown_and_gives_a_zero_row(featurizer):
    unreadable = [Tags({"🦄": 1}), Text("🦄 !"), Text(""), Tags({}), Text("\ud83d")]
    assert not embed(featurizer, *unreadable).any()
    assert (
        featurizer.unknown(Tags({"🦄": 1, "sky": 1})) == featurizer.unknown(Text("a 🦄")) == ["🦄"]
    )


def test_a_text_past_the_models_length_is_cut(featurizer):
    long, longer = embed(featurizer, Text("sea " * 300), Text("sea " * 2000))
    np.testing.assert_array_equal(long, longer)
    assert np.linalg.norm(long) == pytest.approx(1)


def test_with_no_words_to_learn_only_later_ones_have_synonyms(featurizer):
    thesaurus = load_featurizer(*featurizer.fit([]).to_state(), Settings()).thesaurus
    assert thesaurus.nearest("sea", 2) == {}
    assert list(thesaurus.nearest("sea", 2, ["car", "ocean"])) == ["ocean", "car"]


def test_tags_still_complete(featurizer):
    assert featurizer.vocabulary.complete("ca", 5) == [("Car", 1)]


def test_an_encoder_with_other_weights_is_refused(featurizer):
    config, arrays = featurizer.to_state()
    config = config | {"encoder": config["encoder"] | {"checksum": "0" * 64}}
    with pytest.raises(Conflict, match="differs"):
        load_featurizer(config, arrays, Settings()).check()
