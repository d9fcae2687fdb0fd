"""SigLIP and DINOv2 as ONNX graphs of our own, beside transformers on the same weights."""

import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from huggingface_hub import try_to_load_from_cache
from PIL import Image
from sklearn.datasets import load_sample_images

from ssmh.arrays import unit_rows
from ssmh.errors import Conflict, Unavailable
from ssmh.features.networks import in_onnx, loading, sources
from ssmh.features.networks.known import NETWORKS
from ssmh.features.networks.sources import WEIGHTS, ModelSource
from ssmh.features.pictures.preparation import Processor
from ssmh.features.words.encoders import limits_of, load_text
from ssmh.items import Picture
from ssmh.settings import Settings
from tests.features.networks import TINY, features, reloaded
from tests.features.pictures import picture_featurizer, saved, scene
from tests.features.test_preparation import processor_class
from tests.features.test_text_side import PHOTOS, save, siglip

pytestmark = pytest.mark.slow

SCENES = [Picture(saved(scene(seed))) for seed in range(3)]
TEXTS = ["dog", "A Red kite, over the hill!", "sea " * 100, " Große\tStraße ½", "砂浜の犬 🐕"]
# As release 0.2.0 wrote them, with PyTorch. Stored items carry these, and programs send them.
# The commit is whichever the hub calls `main`, which moves even if no weight changes.
ORIGINS = {
    "siglip": "google/siglip-base-patch16-224@{commit}/8161ded9",
    "siglip2": "google/siglip2-base-patch16-224@{commit}/69f96643",
    "dinov2": "facebook/dinov2-small@{commit}/cbd28c21",
    "dinov2-int8": "facebook/dinov2-small@{commit}/cbd28c21/int8",
}


@pytest.fixture(autouse=True)
def nothing_loaded():
    loading._LOADED.clear()


def named(name):
    try:
        return picture_featurizer(name)
    except Unavailable as error:
        pytest.skip(error.message)


def cosines(ours, theirs):
    return np.vecdot(unit_rows(ours), unit_rows(theirs))


def only(extra, monkeypatch):
    """Behave as if no other extra for networks were installed."""
    monkeypatch.setattr(sources, "_has", lambda wanted: wanted == extra)
    loading._LOADED.clear()


@pytest.mark.parametrize("name", ["siglip", "siglip2"])
def test_siglip_gives_the_tokens_and_features_of_transformers(transformers, name):
    import torch

    featurizer, repository = named(name), NETWORKS[name].repository
    # Parts of two real photos, so that this runs where there are no data sets.
    samples = load_sample_images().images
    photos = [Image.fromarray(each[:height, :320]) for each in samples for height in (240, 400)]
    theirs = transformers.AutoProcessor.from_pretrained(repository)(
        text=[text.lower() for text in TEXTS],
        images=photos,
        padding="max_length",
        max_length=64,
        truncation=True,
        return_tensors="pt",
    )
    with torch.inference_mode():
        output = transformers.AutoModel.from_pretrained(repository)(**theirs)
    ours = features(featurizer, [Picture(saved(photo)) for photo in photos])
    assert cosines(ours, output.image_embeds.numpy()).mean() > 0.995
    assert (
        cosines(featurizer.text_side.encode_many(TEXTS), output.text_embeds.numpy()).min() > 0.995
    )
    network = load_text(ModelSource.on_hub(repository), "", Settings())
    ids = np.concatenate([network.inputs(text)["input_ids"] for text in TEXTS])
    np.testing.assert_array_equal(ids, theirs["input_ids"])


@pytest.mark.parametrize("name", ["dinov2", "facebook/dinov2-small"])
def test_dinov2_is_the_same_in_pytorch(transformers, monkeypatch, name):
    ours = features(featurizer := named(name), SCENES)
    only("vision", monkeypatch)
    assert named(name).to_state() == featurizer.to_state()
    np.testing.assert_allclose(ours, features(reloaded(featurizer), SCENES), atol=2e-3)


@pytest.mark.parametrize("name", ORIGINS)
def test_features_keep_the_origin_that_pytorch_gave_them(name):
    origin = named(name).origin
    config = try_to_load_from_cache(NETWORKS[name].repository, "config.json")
    assert origin == ORIGINS[name].format(commit=Path(config).parent.name[:12])


def test_a_folder_with_the_makers_files_is_the_same_network(monkeypatch):
    from_hub = named("siglip")
    folder = ModelSource.on_hub(NETWORKS["siglip"].repository).fetch(WEIGHTS)
    monkeypatch.setitem(sys.modules, "torch", None)
    local = reloaded(picture_featurizer(folder))
    np.testing.assert_array_equal(features(local, SCENES[:1]), features(from_hub, SCENES[:1]))
    np.testing.assert_array_equal(local.text_side.encode("dog"), from_hub.text_side.encode("dog"))
    assert limits_of(local.text_side.signature) == NETWORKS["siglip"].limits


def test_other_weights_in_a_folder_run_in_floats_without_pytorch(
    tmp_path, transformers, monkeypatch
):
    theirs = save(transformers, siglip, tmp_path)
    only("photos", monkeypatch)
    featurizer = reloaded(picture_featurizer(tmp_path))
    pictures = unit_rows(features(featurizer, [Picture(saved(photo)) for photo in PHOTOS]))
    for text in TEXTS[:3]:
        ours = pictures @ featurizer.text_side.encode(text)
        np.testing.assert_allclose(ours, theirs(text)[1], atol=1e-5)


def test_weights_of_another_variant_are_refused_by_name(tmp_path, transformers, monkeypatch):
    config = transformers.Dinov2Config(**TINY, use_swiglu_ffn=True)
    transformers.Dinov2Model(config).save_pretrained(tmp_path)
    only("photos", monkeypatch)
    with pytest.raises(Conflict, match=r"cannot be used as a backbone.*mlp\.fc1"):
        picture_featurizer(tmp_path)


@pytest.mark.parametrize("size", [(90, 50), (333, 500), (224, 224)])
@pytest.mark.parametrize(
    ("name", "changes"), [("Siglip", {}), ("Siglip", {"resample": 2}), ("Bit", {"size": 256})]
)
def test_pictures_are_prepared_as_by_transformers(transformers, monkeypatch, name, changes, size):
    processor, picture = processor_class(transformers, name)(**changes), scene().resize(size)
    theirs = processor(images=[picture], return_tensors="np")["pixel_values"]
    settings = json.loads(processor.to_json_string())
    monkeypatch.setitem(sys.modules, "transformers", None)
    np.testing.assert_allclose(Processor(settings)(picture)["pixel_values"], theirs, atol=1e-6)


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("SSMH_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


def test_a_graph_is_built_once_and_again_if_it_is_damaged_or_cannot_be_kept(cache):
    expected = features(featurizer := named("dinov2-int8"), SCENES)
    [weights] = cache.glob("*/*/weights")
    written = weights.stat().st_mtime_ns
    np.testing.assert_array_equal(features(reloaded(featurizer), SCENES), expected)
    assert weights.stat().st_mtime_ns == written

    weights.unlink()
    weights.write_bytes(b"cut short")
    np.testing.assert_array_equal(features(reloaded(featurizer), SCENES), expected)
    shutil.rmtree(cache)
    cache.write_text("not a folder")
    np.testing.assert_array_equal(features(reloaded(featurizer), SCENES), expected)


@pytest.mark.parametrize(
    ("agreement", "seconds", "verdict"),
    [(0.98, [1, 2], ""), (0.98, [2, 1], "no quicker"), (1.1, [1, 2], "gives other features")],
)
def test_an_accelerator_is_taken_only_if_it_agrees_and_is_quicker(
    monkeypatch, caplog, agreement, seconds, verdict
):
    """The CPU, running the graph in floats as an accelerator would, stands in for one."""
    floats, fast = features(named("dinov2"), SCENES), named("dinov2-int8")
    in_8_bits, times = features(fast, SCENES), iter(seconds)
    monkeypatch.setattr(in_onnx, "ACCELERATORS", (in_onnx.CPU,))
    monkeypatch.setattr(in_onnx, "AGREEMENT", agreement)
    monkeypatch.setattr(in_onnx, "timeit", lambda *_, **__: next(times))
    found = features(reloaded(fast), SCENES)
    np.testing.assert_array_equal(found, in_8_bits if verdict else floats)
    assert verdict in caplog.text
    monkeypatch.setenv("SSMH_ONNX_GPU", "false")
    np.testing.assert_array_equal(features(reloaded(fast), SCENES), in_8_bits)
