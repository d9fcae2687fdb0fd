"""Pictures reach a network as transformers' own processors would hand them over."""

import json

import numpy as np
import pytest
from PIL import Image

from ssmh.errors import Conflict
from ssmh.features import load_featurizer
from ssmh.features.pictures.preparation import Preprocessing, Processor
from ssmh.items import Form, Picture
from ssmh.settings import Settings
from tests.features.networks import TINY, features, reloaded, write_onnx
from tests.features.pictures import picture_featurizer, saved, scene

ORANGE = Image.new("RGB", (30, 20), (255, 102, 0))
HALVES = {"image_mean": [0.5] * 3, "image_std": [0.5] * 3, "size": 16}
WIDE = scene(1).resize((90, 50))


@pytest.mark.parametrize("folder", [".", "onnx"])
@pytest.mark.parametrize(
    ("name", "content"),
    [("preprocessor_config.json", HALVES), ("processor_config.json", {"image_processor": HALVES})],
)
def test_an_onnx_export_finds_its_settings_in_either_file_and_folder(
    tmp_path, folder, name, content
):
    (tmp_path / "onnx").mkdir()
    (tmp_path / folder / name).write_text(json.dumps(content))
    featurizer = picture_featurizer(write_onnx(tmp_path / "onnx/model.onnx"))
    np.testing.assert_allclose(
        features(featurizer, [Picture(saved(ORANGE))]), [[1, -0.2, -1]], 1e-3
    )


def test_a_network_without_settings_says_what_is_assumed(tmp_path, caplog):
    picture_featurizer(write_onnx(tmp_path / "net.onnx"))
    assert "net.onnx has no preprocessor_config.json" in caplog.text


def test_a_named_processor_is_not_given_imagenets_mean_for_want_of_its_own():
    with pytest.raises(Conflict, match="lack image_mean"):
        Preprocessing.of({"image_processor_type": "SiglipImageProcessor"}, "net.onnx")


@pytest.mark.parametrize("mean", [None, "grey", [0.5, 0.5], [float("nan")] * 3])
def test_a_mean_that_is_no_number_is_named(mean):
    with pytest.raises(Conflict, match=r"image_mean is .* one number or three"):
        Preprocessing.of({"image_mean": mean}, "net.onnx")


def test_plain_steps_keep_the_signature_of_release_0_1(tmp_path):
    [vector] = picture_featurizer(write_onnx(tmp_path / "n.onnx")).prepare([Picture(saved(ORANGE))])
    assert vector.origin.endswith("/eb20bff7")


def processor_class(transformers, name):
    name = f"{name}ImageProcessor"
    return getattr(transformers, f"{name}Pil", None) or getattr(transformers, name)


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        *((name, {}) for name in ("ViT", "CLIP", "Siglip", "Bit", "ConvNext", "DeiT", "Levit")),
        ("MobileViT", {"size": {"shortest_edge": 288}}),
        ("MobileViT", {"size": {"shortest_edge": 288}, "do_flip_channel_order": False}),
        ("EfficientNet", {}),
        ("EfficientNet", {"include_top": False}),
        ("EfficientNet", {"rescale_offset": True, "rescale_factor": 1 / 127.5}),
        ("ViT", {"do_rescale": False, "do_normalize": False}),
    ],
)
@pytest.mark.slow
def test_plain_steps_give_a_plain_picture_the_processors_pixels(transformers, name, changes):
    processor = processor_class(transformers, name)(**changes)
    theirs = processor(images=[ORANGE], return_tensors="np")["pixel_values"]
    ours = Preprocessing.of(json.loads(processor.to_json_string()), name)(ORANGE)["pixel_values"]
    np.testing.assert_allclose(ours, theirs, atol=1e-4)


def small_network(transformers, name):
    """A model, and a processor that gives it 32 x 32 pixels."""
    square, vision = {"height": 32, "width": 32}, TINY | {"image_size": 32, "patch_size": 8}
    if name == "MobileViT":
        sizes = {"hidden_sizes": [8] * 3, "neck_hidden_sizes": [8] * 7, "image_size": 32}
        config = transformers.MobileViTConfig(initializer_range=0.5, **sizes)
        settings = {"size": {"shortest_edge": 36}, "crop_size": square}
    elif name == "EfficientNet":
        sizes = {"width_coefficient": 0.1, "depth_coefficient": 0.1, "hidden_dim": 128}
        config, settings = transformers.EfficientNetConfig(**sizes), {"size": square}
    else:
        config, settings = transformers.ViTMAEConfig(**vision), {"size": square}
    return transformers.AutoModel.from_config(config).eval(), processor_class(transformers, name)(
        **settings
    )


@pytest.mark.parametrize("name", ["MobileViT", "EfficientNet"])
@pytest.mark.slow
def test_a_saved_model_is_given_its_processors_pixels(tmp_path, transformers, monkeypatch, name):
    model, processor = small_network(transformers, name)
    for part in (model, processor):
        part.save_pretrained(tmp_path)
    featurizer, seen, forward = reloaded(picture_featurizer(tmp_path)), [], type(model).forward

    def watched(self, pixel_values):
        seen.append(pixel_values.numpy())
        return forward(self, pixel_values)

    monkeypatch.setattr(type(model), "forward", watched)
    features(featurizer, [Picture(saved(WIDE))])
    np.testing.assert_array_equal(seen, [processor(WIDE, return_tensors="np")["pixel_values"]])


@pytest.fixture
def autoencoder(tmp_path, transformers):
    model, processor = small_network(transformers, "ViT")
    for part in (model, processor):
        part.save_pretrained(tmp_path)
    return model, processor


@pytest.mark.slow
def test_a_masked_autoencoder_sees_the_whole_picture_every_time(tmp_path, autoencoder):
    model, processor = autoencoder
    model.config.mask_ratio = 0.0  # The patches are still shuffled, which changes nothing.
    theirs = model(**processor(WIDE, return_tensors="pt")).last_hidden_state[0, 0].detach()
    ours = features(picture_featurizer(tmp_path), [Picture(saved(WIDE))] * 3)
    np.testing.assert_allclose(ours, [theirs.numpy()] * 3, atol=1e-5)


@pytest.mark.slow
def test_a_stored_model_keeps_its_preparation_and_its_items_fit_if_that_was_right(
    tmp_path, autoencoder
):
    model, _ = autoencoder
    new = picture_featurizer(tmp_path)
    for mean, fits in ((0.5, True), (0.25, False)):
        config, arrays = new.to_state()
        steps = {"size": [32, 32], "scale": 1 / 255, "mean": [mean] * 3, "std": [0.5] * 3}
        config["extractor"]["preprocessing"] = steps | {"version": 1}
        [vector] = load_featurizer(config, arrays, Settings()).prepare([Picture(saved(ORANGE))])
        pixels = (np.float32([1, 0.4, 0]) - mean) / 0.5 * np.ones((1, 32, 32, 1), np.float32)
        model.config.mask_ratio = 0.0
        theirs = model(pytest.importorskip("torch").tensor(pixels).permute(0, 3, 1, 2))
        np.testing.assert_allclose(vector.values, theirs[0][0, 0].detach(), atol=1e-5)
        assert (new.misfit(Form("image", "features", 16, vector.origin)) is None) == fits


@pytest.mark.slow
def test_a_thread_of_a_picture_is_not_scaled_to_gigabytes(transformers):
    size = {"size": {"shortest_edge": 64}, "do_center_crop": False}
    processor = Processor({"image_processor_type": "CLIPImageProcessor", **size})
    assert processor(Image.new("RGB", (5000, 1)))["pixel_values"].shape == (1, 3, 64, 16 * 64)
