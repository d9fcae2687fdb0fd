"""Small random CLIP and SigLIP models, beside transformers' own processor and forward pass."""

import io
import json
import string
import sys
from functools import partial

import numpy as np
import pytest

from ssmh.cli.main import main
from ssmh.errors import Conflict
from ssmh.features.networks import sources
from ssmh.features.networks.sources import ModelSource
from ssmh.features.words.encoders import load_text, tokenizer_checksum
from ssmh.items import Picture
from ssmh.settings import to_environment
from tests.features.networks import TINY, features, reloaded
from tests.features.pictures import picture_featurizer, saved, scene
from tests.features.test_preparation import processor_class
from tests.planted import settings_in
from tests.server import Server

pytestmark = pytest.mark.slow

TEXTS = ["dog", "A Red kite, over the hill!", "sea " * 100]
PHOTOS = [scene(seed).resize((40 + 7 * (seed % 8), 60)) for seed in range(24)]
SQUARE = {"height": 32, "width": 32}


def clip(transformers, folder):
    letters = [*string.ascii_lowercase, *",!"]
    tokens = [*letters, *(f"{each}</w>" for each in letters), "<|startoftext|>", "<|endoftext|>"]
    vocabulary = {token: number for number, token in enumerate(tokens)}
    tokenizer = transformers.CLIPTokenizer(vocabulary, [], model_max_length=77)
    ends = {"bos_token_id": len(tokens) - 2, "eos_token_id": len(tokens) - 1}
    config = transformers.CLIPConfig(
        text_config=TINY | ends | {"vocab_size": len(tokens)},
        vision_config=TINY | {"image_size": 32, "patch_size": 8},
        projection_dim=12,
    )
    pictures = processor_class(transformers, "CLIP")(size=32, crop_size=SQUARE)
    return config, transformers.CLIPProcessor(pictures, tokenizer)


def siglip(transformers, folder):
    import sentencepiece

    file = io.BytesIO()
    sentencepiece.SentencePieceTrainer.train(
        sentence_iterator=iter([string.ascii_lowercase]),
        model_writer=file,
        model_type="char",
        minloglevel=2,
    )
    (folder / "spiece.model").write_bytes(file.getvalue())
    tokenizer = transformers.SiglipTokenizer(
        str(folder / "spiece.model"), model_input_names=["input_ids"]
    )
    config = transformers.SiglipConfig(
        text_config=TINY | {"vocab_size": 64},
        vision_config=TINY | {"image_size": 32, "patch_size": 8},
    )
    pictures = processor_class(transformers, "Siglip")(size=SQUARE)
    return config, transformers.SiglipProcessor(pictures, tokenizer)


def siglip2(transformers, folder):
    """It takes patches, of any aspect. As in the published ones, the tokenizer keeps capitals."""
    tokens = ["<pad>", "<eos>", "<bos>", "<unk>", "<mask>", "▁", *string.ascii_letters]
    tokenizer = transformers.GemmaTokenizer({token: n for n, token in enumerate(tokens)}, [])
    config = transformers.Siglip2Config(
        text_config=TINY | {"vocab_size": 64}, vision_config=TINY | {"num_patches": 16}
    )
    pictures = processor_class(transformers, "Siglip2")()
    return config, transformers.Siglip2Processor(pictures, tokenizer)


def save(transformers, make, folder):
    """Gives the library's own way from texts to their inputs and their cosines with PHOTOS."""
    import torch

    torch.manual_seed(0)
    config, processor = make(transformers, folder)
    model = transformers.AutoModel.from_config(config).eval()
    for part in (model, processor):
        part.save_pretrained(folder)
    if make is not clip:
        processor = partial(processor, padding="max_length", max_length=64)

    def theirs(text):
        inputs = processor(text=[text.lower()], images=PHOTOS, truncation=True, return_tensors="pt")
        output = model(**inputs)
        return inputs, (output.image_embeds @ output.text_embeds[0]).detach().numpy()

    return theirs


@pytest.mark.parametrize("make", [clip, siglip, siglip2])
def test_tokens_padding_and_cosines_are_the_librarys(tmp_path, transformers, make):
    theirs = save(transformers, make, tmp_path)
    featurizer = reloaded(picture_featurizer(tmp_path))
    pictures = features(featurizer, [Picture(saved(photo)) for photo in PHOTOS])
    pictures /= np.linalg.norm(pictures, axis=1, keepdims=True)
    source = ModelSource.find(str(tmp_path))
    network = load_text(source, tokenizer_checksum(source))
    for text, vector in zip(TEXTS, featurizer.text_side.encode_many(TEXTS), strict=True):
        inputs, cosines = theirs(text)
        ours = network.inputs(text)
        assert ours.keys() == inputs.keys() & {"input_ids", "attention_mask"}
        for name in ours:
            np.testing.assert_array_equal(ours[name], inputs[name])
        np.testing.assert_allclose(pictures @ vector, cosines, atol=1e-5)


def test_a_folder_without_a_tokenizer_says_so_and_serves_for_pictures(
    tmp_path, transformers, caplog
):
    save(transformers, clip, tmp_path)
    for path in tmp_path.glob("tokenizer*"):
        path.unlink()
    assert picture_featurizer(tmp_path).text_side is None
    assert "has no tokenizer" in caplog.text


def test_a_tokenizer_that_has_changed_is_refused(tmp_path, transformers):
    save(transformers, clip, tmp_path)
    featurizer, path = picture_featurizer(tmp_path), tmp_path / "tokenizer_config.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"model_max_length": 5}))
    with pytest.raises(Conflict, match="differs"):
        reloaded(featurizer).text_side.load()


def test_local_weights_are_checked_once_for_both_sides_and_refused_if_changed(
    tmp_path, transformers, monkeypatch
):
    save(transformers, clip, tmp_path)
    featurizer, weights = picture_featurizer(tmp_path), tmp_path / "model.safetensors"
    hashed, sha256 = [], sources.sha256
    monkeypatch.setattr(sources, "sha256", lambda path: hashed.append(path) or sha256(path))
    (again := reloaded(featurizer)).check()
    again.text_side.load()
    assert hashed.count(weights) == 1

    changed = tmp_path / "changed"
    changed.write_bytes(weights.read_bytes()[:-1] + b"\x01")
    changed.replace(weights)
    for load in (reloaded(featurizer).check, reloaded(featurizer).text_side.load):
        with pytest.raises(Conflict, match="differs"):
            load()


def test_a_folder_of_bare_photos_is_served_in_the_order_of_clips_cosines(
    tmp_path, transformers, monkeypatch, capsys
):
    def ssmh(*arguments):
        """In this process, since a new one would spend most of its time importing PyTorch."""
        monkeypatch.setattr(sys, "argv", ["ssmh", *map(str, arguments)])
        with pytest.raises(SystemExit) as exited:
            main()
        said = capsys.readouterr().err
        assert not exited.value.code, said
        return said

    for name in ("clip", "photos"):
        (tmp_path / name).mkdir()
    theirs, settings = save(transformers, clip, tmp_path / "clip"), settings_in(tmp_path)
    for number, photo in enumerate(PHOTOS):
        photo.save(tmp_path / f"photos/{number}.png")
    for name, value in to_environment(settings).items():
        monkeypatch.setenv(name, value)
    assert "any word" in ssmh("train", tmp_path / "photos", "--image-features", tmp_path / "clip")
    ssmh("index", tmp_path / "photos")
    with Server(settings) as server:
        for text in TEXTS[:2]:
            assert len(server.hits("text", text=text, k=100)) == len(PHOTOS)
            hits = server.hits("text", text=text, k=100, metric="cosine")
            order = [int(hit["id"][:-4]) for hit in hits]
            cosines = theirs(text)[1]
            assert len(order) == len(PHOTOS)
            assert np.diff(cosines[order]).max() < 1e-4
