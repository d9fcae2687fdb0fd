import tracemalloc

import h5py
import numpy as np
import pytest
from scipy import io, sparse

from ssmh.datasets import ReadOptions, label_matrix, read_dataset
from ssmh.datasets.dataset import dense
from ssmh.errors import SSMHError
from tests.datasets.helpers import problems_of

RANDOM = np.random.default_rng(0)
IMAGE = RANDOM.random((10, 5)).astype(np.float32)
TEXT = np.eye(10, 20, dtype=np.uint8)
CLASSES = np.arange(10) % 4 + 1
ONE_HOT = np.eye(4)[CLASSES - 1]
LABELS = [(str(number),) for number in CLASSES]
USUAL = "I_tr T_tr L_tr I_te T_te L_te"


def split_arrays(keys=USUAL, image=IMAGE, text=TEXT, labels=ONE_HOT):
    parts = [array[rows] for rows in (slice(7), slice(7, 10)) for array in (image, text, labels)]
    return dict(zip(keys.split(), parts, strict=True))


def cell(*entries):
    cells = np.empty((1, len(entries)), object)
    for position, entry in enumerate(entries):
        cells[0, position] = entry
    return cells


def put_v73(group, key, value):
    """Write one variable as MATLAB v7.3 does: transposed, with cells as references."""
    if sparse.issparse(value):
        value, node = sparse.csc_array(value), group.create_group(key)
        node.attrs["MATLAB_sparse"] = value.shape[0]
        node.update(data=value.data, ir=value.indices.astype("u8"), jc=value.indptr.astype("u8"))
    elif isinstance(value, str):
        group[key] = np.array([[ord(char)] for char in value], np.uint16)
        group[key].attrs["MATLAB_class"] = np.bytes_("char")
    elif value.dtype == object:
        store = group.require_group("#refs#")
        cells = [put_v73(store, f"{key}{n}", entry) for n, entry in enumerate(value.flat)]
        group.create_dataset(key, data=[[entry.ref] for entry in cells], dtype=h5py.ref_dtype)
    else:
        group[key] = np.atleast_2d(value).T
    return group[key]


def save(folder, form, arrays):
    path = folder / {"v5": "d.mat", "v73": "d.mat", "npz": "d.npz", "h5": "d.h5"}.get(form, "")
    if form == "v5":
        io.savemat(path, arrays, do_compression=True)
    elif form == "npz":
        np.savez(path, **arrays)
    elif form == "h5":
        with h5py.File(path, "w") as file:
            file.update(arrays)
    elif form == "v73":
        with h5py.File(path, "w", userblock_size=512) as file:
            for key, value in arrays.items():
                put_v73(file, key, value)
        with path.open("r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file")
    for key, value in arrays.items():
        if form == "mat files":
            io.savemat(folder / f"set-{key.lower()}.mat", {key: value})
        elif form == "npz files":
            (sparse.save_npz if sparse.issparse(value) else np.savez)(folder / key, value)
        elif form == "npy files":
            np.save(folder / key, value)
    return path


@pytest.fixture
def read(tmp_path):
    return lambda arrays, form="npz", **options: read_dataset(
        save(tmp_path, form, arrays), ReadOptions(**options)
    )


def assert_planted(dataset):
    assert list(dataset.columns) == ["image", "text"]
    assert {column.dtype for column in dataset.columns.values()} == {np.dtype(np.float32)}
    np.testing.assert_array_equal(dataset.columns["image"], IMAGE)
    np.testing.assert_array_equal(dense(dataset.columns["text"]), TEXT)
    assert dataset.labels == LABELS
    assert len(set(dataset.ids)) == 10


@pytest.mark.parametrize("form", ["v5", "v73", "npz", "h5", "mat files", "npz files", "npy files"])
@pytest.mark.parametrize("transposed", ["", "I", "ITL"])
def test_every_format_and_orientation_gives_the_same_items(read, form, transposed):
    arrays = {k: v.T if k[0] in transposed else v for k, v in split_arrays().items()}
    dataset = read(arrays, form)
    assert_planted(dataset)
    assert (dataset.splits, dataset.problems) == (["train"] * 7 + ["test"] * 3, [])


@pytest.mark.parametrize(
    "keys",
    [
        "XDatabase YDatabase databaseL XTest YTest testL",
        "train_img train_txt train_img_lab test_img test_txt test_img_lab",
        "train/image train/text train/labels query/image query/text query/labels",
    ],
)
def test_every_family_of_keys_is_known(read, keys):
    dataset = read(split_arrays(keys), "h5")
    assert_planted(dataset)
    assert len(dataset.training_part()) == 7


def test_keys_without_a_split_are_all_trained_on(read):
    dataset = read({"XAll": IMAGE, "YAll": TEXT, "LAll": ONE_HOT}, "mat files")
    assert_planted(dataset)
    assert set(dataset.splits) == {""}


def test_keys_inside_a_struct_are_found(read):
    assert_planted(read({"data": split_arrays()}, "v5"))


@pytest.mark.parametrize("form", ["v5", "v73", "npz files"])
def test_sparse_arrays_read_like_dense_ones(read, form):
    arrays = {key: sparse.csr_array(value.astype(float)) for key, value in split_arrays().items()}
    assert_planted(read(arrays, form))


@pytest.mark.parametrize("form", ["v5", "v73"])
@pytest.mark.parametrize("key", ["y", "Y", "gt"])
def test_a_cell_array_gives_a_modality_for_each_view(read, form, key):
    dataset = read(
        {"X": cell(IMAGE.T, sparse.csc_array(TEXT * 1.0), IMAGE[:, :2]), key: CLASSES}, form
    )
    assert list(dataset.columns) == ["view1", "view2", "view3"]
    for column, expected in zip(dataset.columns.values(), (IMAGE, TEXT, IMAGE[:, :2]), strict=True):
        np.testing.assert_array_equal(dense(column), expected)
    assert dataset.labels == LABELS


def test_flags_pick_views_from_a_cell_array(read):
    arrays = {"X": cell(TEXT, IMAGE[:, :2], IMAGE), "y": CLASSES}
    assert_planted(read(arrays, "v5", image_key="X{3}", text_key="X{1}"))


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        (np.array([0, 2, 1]), ["0", "2", "1"]),
        (np.array([[1.0, -1, 3, np.nan]]), ["1", "", "3", ""]),
        (np.array([1, -1, 1]), ["1", "-1", "1"]),
        (np.array([[1, 1], [0, 0], [0, 1]], bool), ["1 2", "", "2"]),
        (np.array([[1, -1], [-1, -1], [1, 1]], np.int8), ["1", "", "1 2"]),
        (np.array(["cat", "", "dog "]), ["cat", "", "dog"]),
    ],
)
def test_every_coding_of_labels(read, labels, expected):
    count = len(expected)
    dataset = read({"I_tr": IMAGE[:count], "T_tr": TEXT[:count], "L_tr": labels})
    assert [" ".join(names) for names in dataset.labels] == expected


@pytest.mark.parametrize("form", ["v5", "v73"])
def test_labels_may_be_a_cell_array_of_names(read, form):
    assert_planted(read({"XAll": IMAGE, "YAll": TEXT, "LAll": cell(*map(str, CLASSES))}, form))


@pytest.mark.parametrize("labels", [ONE_HOT, CLASSES])
def test_a_folder_may_list_its_class_names(read, tmp_path, labels):
    (tmp_path / "label_names.txt").write_text("sky\nsea\nsun\ncity\n")
    dataset = read({"XAll": IMAGE, "YAll": TEXT, "LAll": labels}, "mat files")
    assert dataset.labels[:4] == [("sky",), ("sea",), ("sun",), ("city",)]


def test_database_rows_that_repeat_training_rows_are_kept_once(read):
    order = [3, 9, 0, 8, 7, 1]
    arrays = {"I_tr": IMAGE[:7], "T_tr": TEXT[:7], "L_tr": ONE_HOT[:7]}
    dataset = read(arrays | {"I_db": IMAGE[order], "T_db": TEXT[order], "L_db": ONE_HOT[order]})
    assert dataset.ids[6:] == ["d-train-6", "d-database-1", "d-database-3", "d-database-4"]
    np.testing.assert_array_equal(dataset.columns["image"][7:], IMAGE[[9, 8, 7]])


@pytest.mark.parametrize("transposed", [False, True])
def test_a_square_array_lies_like_its_kin(read, transposed):
    image = RANDOM.random((10, 7)).astype(np.float32)
    arrays = {k: v.T if transposed else v for k, v in split_arrays(image=image).items()}
    np.testing.assert_array_equal(read(arrays).columns["image"], image)


@pytest.mark.parametrize("text", [np.eye(3, 4), np.eye(3)])
def test_an_orientation_that_shapes_cannot_settle_is_reported(read, text):
    dataset = read({"I_tr": np.ones((3, 4)), "T_tr": text})
    assert len(dataset) == 3
    assert "transposed" in problems_of(dataset)


def test_a_row_of_nan_is_an_item_without_that_modality(read):
    image = IMAGE.copy()
    image[8] = np.nan
    dataset = read(split_arrays(image=image))
    assert list(list(dataset.items())[8].inputs) == ["text"]
    assert "I_te in d.npz" in problems_of(dataset)


def test_flags_name_unknown_keys_and_find_their_other_splits(read):
    arrays = split_arrays("vgg_train bow_train gnd_train vgg_test bow_test gnd_test")
    assert_planted(read(arrays, image_key="vgg_train", text_key="bow", label_key="gnd_train"))


def test_one_flag_replaces_one_member_of_a_family(read):
    arrays = split_arrays(image=-IMAGE) | {"cnn_tr": IMAGE[:7], "cnn_te": IMAGE[7:]}
    assert_planted(read(arrays, image_key="cnn_tr"))


def spoiled(value):
    image = IMAGE.astype(float)
    image[8, 2] = value
    return split_arrays(image=image)


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"a": IMAGE, "b": CLASSES}, r"a \(10 x 5\), b \(10\).*--image-key"),
        ({"X": IMAGE, "Y": ONE_HOT}, "--label-key"),
        ({"X_train": IMAGE, "y_train": ONE_HOT}, "--label-key"),
        (split_arrays() | {"T_tr": TEXT[:6]}, r"do not fit.*T_tr \(6 x 20\)"),
        (split_arrays() | {"I_te": IMAGE[7:, :4]}, r"do not fit.*I_te \(3 x 4\)"),
        (split_arrays(image=np.ones((10, 4, 4, 3))), "7 x 4 x 4 x 3.*pixels"),
        (split_arrays(image=IMAGE.astype(complex)), "real numbers"),
        (split_arrays(labels=IMAGE), "L_tr.*--label-key"),
        (split_arrays(labels=IMAGE[:, 0]), "no class number"),
        (spoiled(np.nan), "I_te in d.npz holds NaN at item 1, value 2"),
        (spoiled(1e300), "infinity"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_errors_give_the_keys_and_shapes(read, arrays, message):
    with pytest.raises(SSMHError, match=message):
        read(arrays)


class Trap:
    def __reduce__(self):
        return pytest.fail, ("unpickled",)


def test_nothing_is_unpickled(read):
    objects = np.array([Trap()], object)
    assert_planted(read(split_arrays() | {"notes": objects}))
    with pytest.raises(SSMHError, match=r"I_tr in d\.npz holds Python objects"):
        read(split_arrays() | {"I_tr": objects})


@pytest.mark.parametrize("way", ["link", "storage", "virtual"])
def test_hdf5_never_leads_to_another_file(tmp_path, way):
    other = tmp_path / "other.h5"
    with h5py.File(other, "w") as file:
        file["x"] = IMAGE
    with h5py.File(save(tmp_path, "h5", {"T_tr": TEXT}), "a") as file:
        if way == "link":
            file["I_tr"] = h5py.ExternalLink(str(other), "x")
        elif way == "storage":
            file.create_dataset("I_tr", (10, 5), "u1", external=[(str(other), 0, 50)])
        else:
            layout = h5py.VirtualLayout((10, 5), "f4")
            layout[:] = h5py.VirtualSource(str(other), "x", (10, 5))
            file.create_virtual_dataset("I_tr", layout)
    with pytest.raises(SSMHError, match="another file"):
        read_dataset(tmp_path / "d.h5")


@pytest.mark.parametrize("width", [1000, 10**6])
def test_a_small_file_that_claims_a_huge_array_is_refused_at_once(tmp_path, width):
    with h5py.File(tmp_path / "d.h5", "w") as file:
        for key in ("I_tr", "T_tr"):
            file.create_dataset(key, (10**11, width), "f4", chunks=(10, 10))
    with pytest.raises(SSMHError, match="does not fit"):
        read_dataset(tmp_path / "d.h5")


@pytest.mark.parametrize("form", ["v5", "v73", "npz", "h5"])
@pytest.mark.parametrize("share", [0, 0.02, 0.5, 0.9])
def test_a_cut_off_file_gives_a_clean_error(tmp_path, form, share):
    path = save(tmp_path, form, split_arrays())
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(SSMHError, match=path.name):
        read_dataset(path)


def test_a_damaged_numpy_header_gives_a_clean_error(tmp_path):
    path = tmp_path / "I_tr.npy"
    np.save(path, IMAGE)
    path.write_bytes(path.read_bytes().replace(b"}", b" ", 1))
    with pytest.raises(SSMHError, match=r"I_tr\.npy cannot be read"):
        read_dataset(path)


def test_a_folder_with_two_complete_files_is_a_choice(tmp_path):
    save(tmp_path, "v5", split_arrays())
    save(tmp_path, "npz", split_arrays())
    with pytest.raises(SSMHError, match=r"d\.mat and d\.npz"):
        read_dataset(tmp_path)


def test_tag_bytes_do_not_grow_into_dense_floats(tmp_path):
    text = np.eye(5000, 4000, dtype=np.uint8)
    path = save(tmp_path, "npz", {"I_tr": np.ones((5000, 2)), "T_tr": text})
    tracemalloc.start()
    read_dataset(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * text.nbytes


@pytest.mark.slow
def test_the_two_wiki_files_give_the_same_matrices(real_data):
    old, new = (read_dataset(real_data / "wiki" / n) for n in ("wikiData.mat", "wiki_data_v73.mat"))
    for name in ("image", "text"):
        np.testing.assert_array_equal(old.columns[name], new.columns[name])
    assert (old.labels, old.splits) == (new.labels, new.splits)
    assert label_matrix(new.labels)[1] == [str(number) for number in range(1, 11)]


@pytest.mark.slow
def test_handwritten_has_six_modalities(real_data):
    dataset = read_dataset(real_data / "handwritten" / "Handwritten.mat")
    shapes = [column.shape for column in dataset.columns.values()]
    assert shapes == [(2000, width) for width in (216, 76, 64, 6, 240, 47)]
