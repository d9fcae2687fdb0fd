import os
import sys

import numpy as np
import pytest
from PIL import Image

from ssmh.errors import Conflict, NotFound, Unavailable, Unsupported
from ssmh.features import load_featurizer
from ssmh.features.networks import in_torch
from ssmh.features.networks.loading import Lazy
from ssmh.features.pictures.preparation import Preprocessing
from ssmh.items import Form, Picture
from ssmh.settings import Settings
from tests.features.networks import features, reloaded, write_onnx
from tests.features.pictures import picture_featurizer, saved, scene

ORANGE = Picture(saved(Image.new("RGB", (30, 20), (255, 102, 0))), "orange.png")
NORMALISED = (np.array([1, 0.4, 0]) - [0.485, 0.456, 0.406]) / [0.229, 0.224, 0.225]
SCENES = [Picture(saved(scene(seed))) for seed in range(4)]


@pytest.mark.parametrize("shape", [("batch", 3, "h", "w"), (1, 3, 8, 12), (1, 8, 12, 3)])
def test_an_onnx_file_gets_normalised_pixels_in_its_own_layout(tmp_path, shape):
    featurizer = reloaded(picture_featurizer(write_onnx(tmp_path / "net.onnx", shape)))
    np.testing.assert_allclose(features(featurizer, [ORANGE] * 5), [NORMALISED] * 5, rtol=1e-3)


def test_preprocessing_beside_an_onnx_file_is_used_and_recorded(tmp_path):
    path = write_onnx(tmp_path / "net.onnx")
    plain = picture_featurizer(path)
    config = tmp_path / "preprocessor_config.json"
    config.write_text('{"image_mean": 0.5, "image_std": [0.5, 0.5, 0.5], "size": 16}')
    featurizer = picture_featurizer(path)
    config.unlink()
    [vector] = reloaded(featurizer).prepare([ORANGE])
    np.testing.assert_allclose(vector.values, [1, -0.2, -1], rtol=1e-3)
    assert vector.origin in plain.misfit(Form("image", "features", 3, vector.origin))


@pytest.mark.parametrize(
    ("config", "size"),
    [
        ({"size": {"shortest_edge": 256}, "crop_size": {"height": 200, "width": 100}}, (100, 200)),
        ({"size": {"shortest_edge": 256}, "crop_size": 224, "do_center_crop": False}, (256, 256)),
        ({"size": 384}, (384, 384)),
    ],
)
def test_the_size_is_the_one_that_the_network_sees(config, size):
    assert Preprocessing.of(config, "net.onnx").size == size


def test_a_changed_or_missing_onnx_file_is_named_when_it_is_needed(tmp_path, monkeypatch):
    path = write_onnx(tmp_path / "net.onnx")
    monkeypatch.chdir(tmp_path)
    featurizer = picture_featurizer("net.onnx")
    monkeypatch.chdir("/")
    write_onnx(path, operator="Neg")
    with pytest.raises(Conflict, match=f"{path} differs"):
        reloaded(featurizer).check()
    path.unlink()
    without = reloaded(featurizer)
    with pytest.raises(Unavailable, match=str(path)):
        without.check()
    write_onnx(path)
    np.testing.assert_allclose(features(without, [ORANGE]), [NORMALISED], rtol=1e-3)


def test_weights_that_change_while_they_are_unloaded_are_refused(tmp_path):
    featurizer = picture_featurizer(path := write_onnx(tmp_path / "net.onnx", operator="Abs"))
    before = path.stat()
    Lazy.unload_all()
    write_onnx(path, operator="Neg")
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert path.stat().st_size == before.st_size
    with pytest.raises(Conflict, match="differs"):
        featurizer.check()


def test_a_file_that_is_no_vision_network_is_refused_before_any_picture(tmp_path):
    with pytest.raises(NotFound, match=r"gone\.onnx"):
        picture_featurizer(tmp_path / "gone.onnx")
    with pytest.raises(Conflict, match="batch, 3, height, width"):
        picture_featurizer(write_onnx(tmp_path / "flat.onnx", (1, 10)))
    with pytest.raises(Conflict, match=r"grey\.onnx cannot be used"):
        picture_featurizer(write_onnx(tmp_path / "grey.onnx", (1, 1, 8, 8)))
    (tmp_path / "junk.onnx").write_text("junk")
    with pytest.raises(Conflict, match=r"junk\.onnx cannot be used"):
        picture_featurizer(tmp_path / "junk.onnx")


def test_a_network_gives_neither_nan_nor_a_row_of_zeros(tmp_path):
    [error] = picture_featurizer(write_onnx(tmp_path / "root.onnx", operator="Sqrt")).prepare(
        [ORANGE]
    )
    assert (error.code, error.message.split()[0]) == ("not_finite", "orange.png")
    rectifier = picture_featurizer(write_onnx(tmp_path / "relu.onnx", operator="Relu"))
    assert features(rectifier, [Picture(saved(Image.new("RGB", (4, 4))))]).any()


def test_a_network_that_is_not_repeatable_is_refused(tmp_path):
    with pytest.raises(Conflict, match="different features each time"):
        picture_featurizer(write_onnx(tmp_path / "net.onnx", operator="RandomNormalLike"))


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    path = write_onnx(tmp_path / "net.onnx")
    for module in ("torch", "onnxruntime"):
        monkeypatch.setitem(sys.modules, module, None)
    for extra, names in (("photos", ["dinov2", "siglip"]), ("vision", ["clip", "owner/model"])):
        for name in names:
            with pytest.raises(Unsupported, match=rf"ssmh\[{extra}\]"):
                picture_featurizer(name)
    with pytest.raises(Unsupported, match=r"ssmh\[onnx\]"):
        picture_featurizer(path)


@pytest.mark.parametrize("kind", ["classifier", "convolutional", "two towers"])
@pytest.mark.slow
def test_a_saved_model_gives_the_same_features_at_every_load(tmp_path, transformers, kind):
    tiny = {
        "hidden_size": 8,
        "num_hidden_layers": 1,
        "num_attention_heads": 1,
        "intermediate_size": 8,
    }
    vision = tiny | {"image_size": 32, "patch_size": 16}
    if kind == "classifier":  # It has no pooler's weights, so a loaded pooler is random.
        model = transformers.ViTForImageClassification(transformers.ViTConfig(**vision))
    elif kind == "convolutional":
        model = transformers.ResNetModel(transformers.ResNetConfig(hidden_sizes=[8], depths=[1]))
    else:
        config = transformers.CLIPConfig(text_config=tiny, vision_config=vision, projection_dim=8)
        model = transformers.CLIPModel(config)
    model.save_pretrained(tmp_path)
    (tmp_path / "preprocessor_config.json").write_text('{"size": 32}')
    featurizer = picture_featurizer(tmp_path)
    first = features(featurizer, SCENES)
    assert np.unique(first, axis=0).shape == (4, 8)
    np.testing.assert_allclose(features(reloaded(featurizer), SCENES[:1])[0], first[0], atol=1e-4)


@pytest.fixture(scope="module")
def dinov2():
    try:
        return picture_featurizer("dinov2")
    except Unavailable as error:
        pytest.skip(error.message)


@pytest.fixture
def offline(monkeypatch):
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)


@pytest.mark.slow
def test_dinov2_agrees_with_features_made_elsewhere(dinov2, real_data):
    photos = [Picture(real_data / f"corel5k/images/{number}.jpeg") for number in (1000, 1003)]
    theirs = np.load(real_data / "corel5k/corel5k_dinov2.npz")["I_tr"][:2]
    for pair in zip(features(dinov2, photos), theirs, strict=True):
        assert np.corrcoef(*pair)[0, 1] > 0.97


@pytest.mark.slow
def test_dinov2_in_8_bits_is_near_the_floats_whatever_its_batch_and_never_mixed_with_them(dinov2):
    fast = picture_featurizer("dinov2-int8")
    ours, floats = features(fast, SCENES), features(dinov2, SCENES)
    cosines = np.vecdot(ours, floats) / np.sqrt(np.vecdot(ours, ours) * np.vecdot(floats, floats))
    assert 0.98 < cosines.min() <= cosines.max() < 0.9999
    np.testing.assert_allclose(features(reloaded(fast), SCENES[:1])[0], ours[0], atol=1e-3)
    assert fast.misfit(Form("image", "features", 384, dinov2.origin))


@pytest.mark.slow
def test_a_gpu_that_fails_gives_way_to_the_cpu(transformers, dinov2, monkeypatch, caplog):
    monkeypatch.setattr(in_torch, "_gpu", lambda torch: "cuda:99")
    expected = features(dinov2, SCENES[:1])
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    np.testing.assert_allclose(features(reloaded(dinov2), SCENES[:1]), expected, atol=1e-3)
    assert "the CPU takes over" in caplog.text


@pytest.mark.slow
def test_a_cached_backbone_loads_without_the_network(dinov2, offline):
    again = features(reloaded(dinov2), SCENES[:1])
    np.testing.assert_allclose(again[0], features(dinov2, SCENES)[0], atol=1e-3)


@pytest.mark.parametrize(("name", "model"), [("clip", "CLIP-ViT-B-32"), ("siglip", "siglip-base")])
@pytest.mark.slow
def test_with_no_network_a_short_name_says_what_it_needs(
    transformers, offline, tmp_path, monkeypatch, name, model
):
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path))
    with pytest.raises(Unavailable, match=f"{model}.* not on this machine.*the network.*HF_HOME"):
        picture_featurizer(name)


@pytest.mark.slow
def test_a_revision_that_cannot_be_had_is_named(dinov2, offline):
    config, arrays = dinov2.to_state()
    config["extractor"]["revision"] = "1" * 40
    with pytest.raises(Unavailable, match="dinov2-small' at revision 1111"):
        load_featurizer(config, arrays, Settings()).check()
