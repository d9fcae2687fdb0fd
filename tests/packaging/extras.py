"""Use one extra in an environment that holds no other: `python -m tests.packaging.extras text`."""

import socket
import sys
import tempfile
from contextlib import closing
from importlib.util import find_spec
from pathlib import Path

from ssmh.datasets import read_dataset
from ssmh.errors import Unavailable
from ssmh.features import FeatureOptions, choose_featurizer
from ssmh.features.pictures.lettering import TextReader
from ssmh.index import open_index
from ssmh.items import Picture, Text
from ssmh.library.first_model import BEST_FIRST
from ssmh.settings import Settings
from tests.features.pictures import saved, scene
from tests.library.screens import written

HEIC = Path(__file__).parents[1] / "features" / "turned.heic"
# An ONNX graph that passes 8 x 8 pixels through.
IDENTITY_NETWORK = bytes.fromhex(
    "08083a4f0a100a017812017922084964656e746974791201675a1b0a017812160a14080112100a0208010a02"
    "08030a0208080a020808621b0a017912160a14080112100a0208010a0208030a0208080a02080842040a001011"
)


def features(given, folder, **options):
    settings = Settings(cache_dir=folder)
    featurizer = choose_featurizer("any", [given], FeatureOptions(**options), settings)
    [prepared] = featurizer.prepare([given])
    assert not isinstance(prepared, Exception), prepared
    return featurizer.fit([prepared]).transform([prepared])


def use_formats(folder):
    import openpyxl
    import pyarrow.parquet

    book = openpyxl.Workbook()
    for row in (["tags", "label"], ["kite", 7]):
        book.active.append(row)
    book.save(folder / "a.xlsx")
    table = pyarrow.table({"tags": ["kite"], "label": [7]})
    pyarrow.parquet.write_table(table, folder / "a.parquet")
    assert [read_dataset(path).labels for path in folder.iterdir()] == [[("7",)]] * 2


def use_heic(folder):
    assert features(Picture(HEIC), folder).any()


def use_jxl(folder):
    import brotli  # noqa: F401
    import pillow_jxl  # noqa: F401

    assert features(Picture(saved(scene(), "JXL")), folder).any()


def use_media(folder):
    import reverse_geocode

    from tests.library.films import dng, film

    assert reverse_geocode.get((59.91, 10.75))["country"] == "Norway"
    assert features(Picture(film(folder / "a.mp4", [(scene(), 1)])), folder).any()
    assert features(Picture(dng(folder / "b.dng", 0)), folder).any()


def use_ocr(folder):
    assert list(TextReader().lines(written(["Gate 42"]))) == ["Gate 42"]


def use_text(folder):
    assert features(Text("A red kite."), folder, text_features="minilm").any()


def use_photos(folder):
    assert not find_spec("torch")
    options, settings = FeatureOptions(image_features=BEST_FIRST[0]), Settings(cache_dir=folder)
    featurizer = choose_featurizer("any", [Picture(HEIC)], options, settings)
    [picture] = featurizer.transform(featurizer.prepare([Picture(HEIC)]))
    shapes, dog = featurizer.text_side.encode_many(["coloured shapes", "a dog"]) @ picture
    assert shapes > dog


def use_vision(folder):
    assert features(Text("Ein Hund."), folder, text_features="multilingual").any()


def use_onnx(folder):
    (folder / "net.onnx").write_bytes(IDENTITY_NETWORK)
    assert features(
        Picture(saved(scene())), folder, image_features=str(folder / "net.onnx")
    ).shape == (1, 3)


def use_milvus(folder):
    """The extra brings the client alone, so all that it can do is to miss its server."""
    with socket.socket() as unanswered:
        unanswered.bind(("127.0.0.1", 0))
        uri = f"http://127.0.0.1:{unanswered.getsockname()[1]}"
        with closing(open_index(Settings(model_store=folder, milvus_uri=uri))) as index:
            try:
                index.model()
            except Unavailable as error:
                code = error.code
    assert code == "milvus_unavailable"


def use_plot(folder):
    from matplotlib.figure import Figure

    Figure().savefig(folder / "empty.png")
    assert (folder / "empty.png").stat().st_size


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        globals()[f"use_{sys.argv[1]}"](Path(scratch))
    print(f"The extra '{sys.argv[1]}' works alone.")
