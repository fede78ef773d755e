import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cloudindex import CloudIndexError, read_cloud
from cloudindex.readers.formats.tokens import tokenize
from tests.readers.samples import POINTS, rows

SPACES, COMMAS = rows(POINTS), rows(POINTS, ",")
SAVINGS = {
    "bom": "\ufeffx,y,z\n" + COMMAS,
    "bom on data": "\ufeff" + SPACES,
    **{
        name: ("x\ty\tz\n" + rows(POINTS, "\t", "\r\n")).encode(name)
        for name in ("utf-16", "utf-16-le", "utf-16-be", "utf-32")
    },
    "code page": ("Höhe über Meer\nx;y;z\n" + rows(POINTS, ";")).encode("cp1252"),
    "old mac": rows(POINTS, " ", "\r"),
    "no last line break": SPACES.strip(),
    "comments": "# a, b; c\n// d\n% e\n" + SPACES.replace("\n", " # point, 1\n"),
    "title": "Scan 3 of 12, taken 2024\n\n" + COMMAS,
    "title in a cell": "Scan 3,,\nx,y,z\n" + COMMAS,
    "count": "5\n" + SPACES,
    "rows and columns": "5 3\n" + SPACES,
    "quoted": '"X","Y","Z"\n' + "".join(f'"{x}","{y}","{z}"\n' for x, y, z in POINTS),
    "empty rows": ",,\n" + COMMAS.replace("\n", "\n,,\n\n"),
    "trailing separators": "x,y,z,\n" + rows(POINTS, ",", ",\n"),
    "padded": rows(POINTS, " ,  ", "  \n"),
    "aligned": "".join(f"{x:10}\t\t{y:<10}{z:+.4E}\n" for x, y, z in POINTS),
    "decimal commas": "sep=;\nx;y;z\n" + rows(POINTS, ";").replace(".", ","),
    "decimal commas and tabs": rows(POINTS, "\t").replace(".", ","),
    "decimal commas and spaces": SPACES.replace(".", ","),
    "quoted decimal commas": "".join(
        ",".join(f'"{value}"'.replace(".", ",") for value in row) + "\n" for row in POINTS
    ),
    "typeset minus": SPACES.replace("-", "\u2212"),
    "named anywhere": "id,Z (m),name,X (m),nx,Y (m)\n" + "".join(f'7,{z},"a, b",{x},0,{y}\n' for x, y, z in POINTS),
    "names in a comment": "//Z Y X R\n" + rows(np.hstack([POINTS[:, ::-1], POINTS[:, :1]])),
    "pandas index": ",0,1,2\n" + rows(np.column_stack([range(5), POINTS]), ","),
    "other names": "a,b,c\n" + COMMAS,
    "labels": rows(POINTS, " ", " chair\n"),
    "missing returns": "nan nan nan\n" + SPACES + "1 NaN 2\n",
    "error cells": "#N/A,1,2\n" + COMMAS + "1,2,-1.#IND00\n",
    "missing cells": COMMAS + "1,,2\nNA,NA,NA\n",
}


def read(folder, text, **options):
    (folder / "cloud.txt").write_bytes(text if isinstance(text, bytes) else text.encode())
    return read_cloud(folder / "cloud.txt", **options)


@pytest.mark.parametrize("saving", SAVINGS)
def test_every_saving_gives_the_same_points(saving, tmp_path):
    np.testing.assert_array_equal(read(tmp_path, SAVINGS[saving]), POINTS)


@pytest.mark.parametrize(
    ("line", "separator"),
    [('"1,207.5","2,000",3', ","), ("1.207,5;2.000;3", ";"), ("1 207,5\t2 000\t3", "\t"), ("1,207.5 2,000 3", " ")],
)
def test_thousands_marks(line, separator, tmp_path):
    assert read(tmp_path, line + "\n4 5 6".replace(" ", separator) * 3).tolist()[:2] == [[1207.5, 2000, 3], [4, 5, 6]]


def test_columns(tmp_path, caplog):
    assert read(tmp_path, "x,y,label\n1,2,3\n").tolist() == [[1, 2]]
    assert read(tmp_path, "a,b,c\n1,2,3\n", columns="C,a").tolist() == [[3, 1]]
    assert read(tmp_path, "20.12.2026,7.ply,1,2,3\n" * 3).tolist() == [[1, 2, 3]] * 3
    assert read(tmp_path, "1\n2\n").tolist() == [[1], [2]]
    assert read(tmp_path, "the " + rows(np.ones((1, 50)))).shape == (1, 50)
    assert not caplog.text
    assert read(tmp_path, "1 2 3 4\n").tolist() == [[1, 2, 3]] and "ambiguous" in caplog.text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SPACES + "1 2\n", "line 6"),
        ("1 2\n" + SPACES, "line 1"),
        ("1 2 x\n" + SPACES, "line 1"),
        (SPACES + "1 2 3 4\n", "line 6"),
        (SPACES + "\n1 2..5 3\n" + SPACES, "line 7"),
        (rows(POINTS, ";") + "1,234;5;6\n", "decimal mark"),
        ("1,(2.5),3\n4,5,(6)\n7,8,9\n(1),2,3\n", "line 1"),
        ("1,2,(3)\n" * 9 + "4,5,6\n", "line 1"),
        ("1,2,3.125-\n" * 3, "line 1"),
        ("1 2 3.5m\n" * 3, "line 1"),
        ("(.5) 2 3 4\n" * 3, "line 1"),
        ("about 1\t2\t3\n" + rows(POINTS, "\t"), "line 1"),
        ("", "empty"),
        ("chair\ntable\n", "no columns of numbers"),
    ],
)
def test_doubtful_text_is_refused(text, message, tmp_path):
    with pytest.raises(CloudIndexError, match=message):
        read(tmp_path, text)


@given(
    st.lists(st.floats(-1e30, 1e30).filter(lambda x: x == 0 or abs(x) > 1e-200), min_size=1),
    st.sampled_from(["r", ".18e", ".6f", "g"]),
)
def test_numbers_are_rounded_as_python_rounds_them(values, style):
    words = [repr(value) if style == "r" else format(value, style) for value in values]
    assert tokenize(" ".join(words).encode()).values.tolist() == [float(word) for word in words]
