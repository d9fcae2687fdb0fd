import unicodedata

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from ssmh.datasets import read_dataset
from ssmh.errors import SSMHError
from ssmh.items import Tags, Text, Words
from tests.datasets.helpers import plain, problems_of, tags_of

HEADER = "file,tags,labels,split,year\n"
ROWS = "a.jpg,sky;red sun,out,train,2020\nb.jpg,NA,,test,1999\n"
CLEAN = HEADER + ROWS
SEMICOLONS = (
    'file;tags;labels;split;year\na.jpg;"sky;red sun";out;train;2020\nb.jpg;NA;;test;1999\n'
)

TWINS = {
    "clean": CLEAN,
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons": SEMICOLONS,
    "semicolons and bare commas": SEMICOLONS.replace('"sky;red sun"', "sky, red sun"),
    "excel's sep line": "sep=;\r\n" + SEMICOLONS,
    "title rows": 'Photos\n"My 5 best,,\nExported,2024-01-01\n,,,,\n' + CLEAN,
    "empty rows": HEADER + "\n  \n,,,,\n" + ROWS + ",,,,\n\n",
    "header in capitals": HEADER.upper() + ROWS,
    "synonyms": "File Name,Keywords,Class,Set,Year\n" + ROWS,
    "path": CLEAN.replace("file", "path"),
    "spaces": CLEAN.replace(",", " , "),
    "quoted commas": CLEAN.replace("sky;red sun", '"sky, red sun"'),
    "space after a quote": CLEAN.replace("sky;red sun", '"sky, red sun" '),
    "lines in a cell": CLEAN.replace("sky;red sun", '"sky\nred sun"'),
    "pipes": CLEAN.replace(";", "|"),
    "python list": CLEAN.replace("sky;red sun", "\"['sky', 'red sun']\""),
    "untidy tags": CLEAN.replace("sky;", "#sky; ;SKY;"),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "pandas index": f",{HEADER}" + "".join(f"{n},{r}\n" for n, r in enumerate(ROWS.splitlines())),
    "two files joined": CLEAN.replace("b.jpg", f"\ufeff{HEADER}b.jpg"),
    "split spellings": CLEAN.replace("train", "Training").replace("test", "query"),
    "code fence": f"```csv\n{CLEAN}```\n",
    "totals": CLEAN + "Total,,,,4019\n",
}


@pytest.mark.parametrize("content", TWINS.values(), ids=TWINS)
def test_every_way_of_saving_reads_like_the_clean_file(read, tmp_path, content):
    dataset = read(content)
    tags = Tags({"sky": 1, "red sun": 1})
    assert plain(dataset.items()) == [
        ("a.jpg", {"image": tmp_path / "a.jpg", "text": tags}, ("out",), {"year": 2020}),
        ("b.jpg", {"image": tmp_path / "b.jpg", "text": Tags({"NA": 1})}, (), {"year": 1999}),
    ]
    assert dataset.splits == ["train", "test"]


def test_a_picture_is_named_by_its_file_and_line(read):
    dataset = read('Title\nfile,tags\na.jpg,"two\nlines"\n\nb.jpg,sky\n')
    names = [picture.name for picture in dataset.columns["image"]]
    assert names == ["a.jpg (items.csv line 3)", "b.jpg (items.csv line 6)"]


def test_ids_tags_and_labels_stay_text(read):
    dataset = read("id,tags,labels\n007,007;null,01\n1e5,1.50,NA\n")
    assert dataset.ids == ["007", "1e5"]
    assert tags_of(dataset) == [["007", "null"], ["1.50"]]
    assert dataset.labels == [("01",), ("NA",)]


def test_labels_differ_by_case_but_not_by_spaces_or_composition(read):
    dataset = read("file,labels\na,cafe\u0301\xa0 bar\nb,café bar;Café bar;café bar\n")
    assert dataset.labels == [("café bar",), ("café bar", "Café bar")]


def test_class_numbers_that_pandas_made_floats_are_whole_again(read):
    assert read("file,labels\na,3.0\nb,\n").labels == [("3",), ()]


def test_a_comma_beside_semicolons_belongs_to_its_tag(read):
    assert tags_of(read('tags\n"Paris, France;city"\n')) == [["Paris, France", "city"]]


def test_tags_split_only_by_spaces_are_pointed_out(read):
    rows = "".join(f"{n}.jpg,sky sun tree{n}\n" for n in range(10))
    assert "one tag" in problems_of(read("file,tags\n" + rows))


@pytest.mark.parametrize("cell", ["['A dog.', 'It runs.']", '[""A dog."", ""It runs.""]'])
def test_a_cell_may_list_captions(read, cell):
    dataset = read(f'file,caption\na,"{cell}"\nb,[sic] A cat.\n')
    assert dataset.columns["text"] == [Words({}, ("A dog.", "It runs.")), Text("[sic] A cat.")]


def test_a_row_keeps_its_tags_and_its_caption(read):
    dataset = read('file,tags,caption\na,,"A dog, running"\nb,sky,Blue\n')
    assert dataset.columns["text"] == [Text("A dog, running"), Words({"sky": 1}, ("Blue",))]
    assert dataset.metadata[1] == {"caption": "Blue"}


def test_any_cell_may_be_empty(read):
    dataset = read("id,file,tags,labels\n,,sky\n,a.jpg\nlost,,,x\n")
    assert dataset.ids == ["items-row-1", "a.jpg"]
    assert "items.csv line 4: Skipped" in problems_of(dataset)


def test_of_two_rows_with_one_id_the_later_wins(read):
    dataset = read("id,file,tags\na,a.jpg,old\nb,b.jpg,sky\na,a.jpg,new\n")
    assert dict(zip(dataset.ids, tags_of(dataset), strict=True)) == {"a": ["new"], "b": ["sky"]}
    assert "line 4: The id 'a' is also on line 2" in problems_of(dataset)


def test_an_unknown_split_is_reported_and_a_set_of_other_things_is_metadata(read):
    assert "'tarin'" in problems_of(read("file,split\na,tarin\n"))
    assert read("file,set\na,holiday\n").metadata == [{"set": "holiday"}]


def test_flags_name_columns_and_the_delimiter(read, tmp_path):
    dataset = read(
        "Bild:Wörter:Art:tags\na.jpg:Himmel:Natur:x\n",
        delimiter=":",
        image_key="bild",
        text_key="Wörter",
        label_key="Art",
    )
    inputs = {"image": tmp_path / "a.jpg", "text": Tags({"Himmel": 1})}
    assert plain(dataset.items()) == [("a.jpg", inputs, ("Natur",), {"tags": "x"})]


def test_label_key_none_makes_a_category_metadata(read):
    dataset = read("file,category\na,shoes\n", label_key="none")
    assert (dataset.labels, dataset.metadata) == ([()], [{"category": "shoes"}])


def test_unquoted_tags_in_the_last_column_are_not_ambiguous(read):
    assert tags_of(read("file;tags\na.jpg;sky;sun\n")) == [["sky", "sun"]]


def test_one_overlong_row_is_skipped_by_line(read):
    dataset = read("file,tags,labels\nx,sky,sun,out\n" + "".join(f"{n},a,b\n" for n in range(9)))
    assert len(dataset) == 9
    assert "line 2: Skipped. It has 4 cells" in problems_of(dataset)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "is empty"),
        ("file,tags\n", {}, "holds no item"),
        ("a.jpg,sky\n", {}, "no header.*line 1.*--image-key"),
        ("file;tags;labels\na.jpg;sky;sun;out\n", {}, "line 2.*4 cells.*quotes"),
        ('file,tags\na,x\nb,"sky\nc,sun\n', {}, "line 3 opens a quote"),
        ('file,tags\nb,"sky\nc,"sun, sea"\n', {}, "line 2 opens a quote"),
        ("file,tags\na,x\n", {"label_key": "kind"}, "no column 'kind'.*'file', 'tags'"),
        ("file,tags\na,x\n", {"delimiter": ";;"}, "one character"),
    ],
)
def test_errors_name_the_line_and_the_remedy(read, content, options, message):
    with pytest.raises(SSMHError, match=message):
        read(content, **options)


@pytest.mark.parametrize(
    "written",
    [
        "photos/café.jpg",
        "photos\\café.jpg",
        ".\\Photos\\CAFÉ.JPG",
        "C:\\Users\\me\\photos\\café.jpg",
        "\\\\nas\\share\\photos\\café.jpg",
        "{root}/photos/café.jpg",
        "file://{root}/photos/caf%C3%A9.jpg",
    ],
)
@pytest.mark.parametrize("form", ["NFC", "NFD"])
def test_paths_from_other_systems_find_the_picture(read, tmp_path, written, form):
    (tmp_path / "photos").mkdir()
    (tmp_path / "photos" / unicodedata.normalize(form, "café.jpg")).write_text("found")
    written = written.format(root=tmp_path)
    dataset = read(f"file\n{written}\n")
    assert dataset.columns["image"][0].source.read_text() == "found"
    assert dataset.ids == [written]


def test_a_missing_picture_is_never_replaced_by_a_namesake(read, tmp_path):
    (tmp_path / "1.jpg").touch()
    assert not read("file\ncats/1.jpg\n").columns["image"][0].source.exists()


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["2020", "-5", "", "n/a", "#DIV/0!"], [2020, -5, None, None, None]),
        (["1.5", "2.0", "1.25e+02", "1,234.5"], [1.5, 2, 125, 1234.5]),
        (["1,5", "1.234,5", "1\xa0234,5"], [1.5, 1234.5, 1234.5]),
        (["TRUE", "false"], [True, False]),
        (["007", "120"], None),
        (["1e5", "2"], None),
        (["12345678901234567890", "2"], None),
        (["+4930123", "2"], None),
        (["NA", "EU"], None),
        (["1e+999", "2"], None),
        (["2020-03-14"], None),
    ],
)
def test_a_column_is_numbers_only_if_no_cell_would_be_mangled(read, cells, expected):
    dataset = read("file,x\n" + "".join(f'{n},"{cell}"\n' for n, cell in enumerate(cells)))
    assert repr([row.get("x") for row in dataset.metadata]) == repr(expected or cells)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("file;x\na;1,234\n", "1,234 was read as a fraction"),
        ("file,x\na,1\nb,2\nc,about 3\n", "'about 3' is no number"),
        ("file,x\na,01/02/2024\n", "stay text"),
    ],
)
def test_doubtful_metadata_is_reported(read, content, message):
    assert message in problems_of(read(content))


PIECES = [b"file", b"tags", b"id", b"metadata", b"ssmh_inputs", b"labels", b"sep=", b"\xff\xfe"]
PIECES += [b'{"image":', b'{"file":', b'"id":', b'{"tags":', b"1e999", b"\\ud800", b"~", b"C:"]
PIECES += [bytes([byte]) for byte in b",,;\t\n\n\r\"'[]{}#%\\/\0 1\xe9"]
NOISE = st.lists(st.sampled_from(PIECES) | st.binary(max_size=3), max_size=25).map(b"".join)


@settings(max_examples=300, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    start=st.sampled_from(
        [b"", b"file,tags,x\n", b"tags,ssmh_inputs,metadata\n", b'{"tags":"a"}\n']
    ),
    noise=NOISE,
    name=st.sampled_from(["items.csv", "items.tsv", "items.jsonl"]),
)
def test_any_bytes_give_items_or_a_clean_error(read, start, noise, name):
    try:
        dataset = read(start + noise, name)
    except SSMHError as error:
        assert name in error.message
    else:
        assert len(set(dataset.ids)) == len(dataset) > 0
        assert all(item.id and item.inputs for item in dataset.items())


@pytest.mark.slow
def test_corel5k_is_read_whole(real_data):
    dataset = read_dataset(real_data / "corel5k" / "items.csv")
    assert (len(dataset), len(dataset.training_part()), dataset.problems) == (4999, 4500, [])


def test_a_label_that_may_mean_no_label_is_pointed_out(read):
    assert "'NA' was read as a class" in problems_of(read("file,labels\na,NA\n"))


def test_a_name_with_a_comma_reads_the_same_alone_as_in_a_list(read):
    dataset = read(
        'tags,labels\n"Paris, France;city",a;b\n"Paris, France","Food, Drink"\n"x, y",\n'
    )
    assert tags_of(dataset)[1:] == [["Paris, France"], ["x", "y"]]
    assert dataset.labels[1] == ("Food, Drink",)


@pytest.mark.parametrize(
    "content",
    ["file,kind,shows\na.jpg,photo,text\nb.jpg,x,y\n", "id,tags\n1,x;photo;text;label\n2,sky\n"],
)
def test_a_row_of_words_like_column_names_is_not_the_header(read, content):
    assert len(read(content)) == 2
