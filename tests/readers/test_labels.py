import io
import unicodedata

import pandas as pd
import polars as pl
import pytest

from cloudindex import CloudIndexError
from cloudindex.readers.labels.sources import labels_of

LABELS = {"a": "cup", "b": "cup", "c": "rod"}
NUMBERED = {"0": "1", "1": "2", "2": "1"}


@pytest.fixture
def table(tmp_path):
    def table(text):
        (tmp_path / "labels.csv").write_text(text, "utf-8")
        return tmp_path / "labels.csv"

    return table


WITH_HEADER = [
    ("label,id\ncup,a\ncup,b\nrod,c", LABELS),
    ('split,Class Name,note,File\ntrain,cup,"x; y",a.ply\ntest,cup,,b.ply.gz\ntest,rod,z,./c.ply', LABELS),
    ("id,category,label\na,x,cup\nb,y,cup\nc,y,rod", LABELS),
    ("classId,className,modelId\n7,cup,a\n7,cup,b\n9,rod,c", LABELS),
    ("id,scan,class\n1,a,cup\n2,b,cup\n3,c,rod", LABELS),
    ("nearest,id,label\nb,a,cup\nc,b,cup\na,c,rod", LABELS),
    ("Klasse,Datei\ncup,a\ncup,b\nrod,c", LABELS),
    ("label,id\n1,0\n2,1\n1,2", NUMBERED),
    ("row,label,id\n0,1,2\n1,2,1\n2,1,0", NUMBERED),
    ("id,label,0,1\n0,1,5,5\n1,2,5,5\n2,1,5,5", NUMBERED),
]


@pytest.mark.parametrize(("text", "expected"), WITH_HEADER)
@pytest.mark.parametrize("reader", [None, pd.read_csv, pl.read_csv])
def test_columns_are_found_by_their_header(table, caplog, text, expected, reader):
    assert labels_of(reader(table(text)) if reader else table(text), expected) == expected
    assert not caplog.text


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Labels by file name;;\n\nlabel;split;id\nlid;x;other\ncup;x;a\ncup;x;b\nrod;x;c", LABELS),
        ("cup,a\ncup,b\nrod,c", LABELS),
        ("other,class\na,cup\nb,cup\nc,rod", LABELS),
        (",id,kind\n0,a,cup\n1,b,cup\n2,c,rod", LABELS),
        (",label\na,cup\nb,cup\nc,rod", LABELS),
        ('id,label,note\na,cup,"two\nlines"\nb,cup,\nc,rod,', LABELS),
        (",label,id\n0,2,1\n1,1,2\n2,1,0", NUMBERED),
        ("0,1\n1,2\n2,1", NUMBERED),
    ],
)
def test_captions_row_numbers_and_no_header(table, text, expected):
    assert labels_of(table(text), expected) == expected


def test_ids_in_the_index_of_a_frame():
    frame = pd.read_csv(io.StringIO("id,split,label\na,x,cup\nb,x,cup\nc,y,rod\nd,y,"))
    for source in frame.set_index("id"), frame.set_index(["split", "id"]), frame.set_index("id").rename_axis(None):
        assert labels_of(source, [*LABELS, "d"]) == LABELS


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("id,class,category\na,x,p\nb,x,q", "different labels in the columns 'class', 'category'"),
        ("id,split,kind\na,x,cup", "line 2, has more than an id and a label"),
        ("id,label\na,cup, large", "line 2, has more cells than the header"),
        ('id,label,note\na,cup,"open\nb,cup,\nc,rod,', "Close all quotes"),
        ("id,name,label\na,b,cup\nb,a,rod", "both 'id' and 'name'"),
        (",id,label\n0,x,cup\n1,y,rod", "name no cloud"),
    ],
)
def test_tables_that_are_ambiguous(table, text, message):
    with pytest.raises(CloudIndexError, match=f"labels.csv.*{message}"):
        labels_of(table(text), [*LABELS, *NUMBERED])


def sources(labels, table):
    columns = {"label": list(labels.values()), "id": list(labels)}
    text = "".join(f"{name},{label}\n" for name, label in labels.items())
    return "folder", labels, pd.Series(labels), pd.DataFrame(columns), pl.DataFrame(columns), table(text)


def test_unicode_forms_are_one(table, caplog):
    whole, split = (unicodedata.normalize(form, "café") for form in ("NFC", "NFD"))
    ids = [f"{whole}/0", f"{split}/1", f"{split}/0"]
    for source in sources({f"{split}/0": split, f"{whole}/1": whole}, table):
        assert labels_of(source, ids) == dict.fromkeys(ids, whole)
    assert not caplog.text


def test_labels_that_differ_in_case_get_a_warning(table, caplog):
    labels = {"Cup/0": "Cup", "cup/1": "cup", "rod/0": "rod"}
    for source in sources(labels, table):
        caplog.clear()
        assert labels_of(source, labels) == labels
        assert "'Cup' and 'cup'." in caplog.text


def test_a_series_gives_no_id_two_labels():
    with pytest.raises(CloudIndexError, match="gives 'a' a second label"):
        labels_of(pd.Series(["cup", "rod"], index=["a", "a"]), LABELS)


def test_equal_numbers_are_one_class_and_paths_may_start_higher(tmp_path):
    (tmp_path / "a.csv").write_text("file,class_confidence,label\ndata/a.ply,0.5,1\n/srv/data/b.ply,0.7,1.0\n")
    assert labels_of(tmp_path / "a.csv", ["a", "b"]) == {"a": "1", "b": "1"}


@pytest.mark.parametrize(
    "text", ["parent_id,scan,label\nb,a,p\na,b,q", "file,class_confidence,species\na,0.5,p\nb,0.7,q"]
)
def test_a_title_that_only_mentions_ids_or_classes_settles_nothing(text, tmp_path):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(CloudIndexError):
        labels_of(tmp_path / "a.csv", ["a", "b"])
