from datetime import date

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bids_spatial.dataset.io.tables import read_json, read_table
from bids_spatial.errors import AnalysisWarning, BadDataError, MissingInputError, UserError

CLEAN = "onset\tduration\ttrial_type\n1.5\t2\tcafé\n-0.25\tn/a\t01\n1e3\t0\tNA\n7\t1\tn/a\n"
FORMS = {
    "clean": CLEAN.encode(),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf16": CLEAN.encode("utf-16"),
    "utf16 big-endian": ("\ufeff" + CLEAN).encode("utf-16-be"),
    "cp1252": CLEAN.encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n").encode(),
    "cr": CLEAN.replace("\n", "\r").encode(),
    "blank rows": ("\n" + CLEAN.replace("\n", "\n\t\t\n\n")).encode(),
    "padded": CLEAN.replace("\t", " \t ").encode(),
    "header case": CLEAN.replace("onset", "Onset").replace("trial_type", "TRIAL_TYPE").encode(),
    "title": ("Study 3, wave 2\t\t\n" + CLEAN).encode(),
    "commas": CLEAN.replace("\t", ",").encode(),
    "semicolons": CLEAN.replace("\t", ";").replace(".", ",").encode(),
    "decimal commas": CLEAN.replace(".", ",").encode(),
    "quoted": "\n".join('"' + r.replace("\t", '","') + '"' for r in CLEAN.splitlines()).encode(),
    "trailing tabs": CLEAN.replace("\n", "\t\n").encode(),
}


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "table.tsv"

    def save(content):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.mark.filterwarnings("ignore:.*Windows-1252")
@pytest.mark.parametrize("required", [(), ("onset",)])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_like_the_clean_file(saved, form, required):
    table = read_table(saved(FORMS[form]), required)
    assert table.numbers("onset").tolist() == [1.5, -0.25, 1000, 7]
    np.testing.assert_array_equal(table.numbers("duration"), [2, np.nan, 0, 1])
    assert table.text("trial_type") == ["café", "01", "NA", None]


def test_a_guessed_code_page_is_stated(saved):
    with pytest.warns(AnalysisWarning, match="read as Windows-1252"):
        read_table(saved(FORMS["cp1252"]))


@pytest.mark.filterwarnings("ignore:.*Windows-1252")
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("word", ["€", "É", "niño", "œuf", "5°C", "Müller"])
def test_one_accent_in_a_short_file_is_read_exactly(saved, word, encoding):
    assert read_table(saved(f"a\tb\n1\t{word}".encode(encoding))).text("b") == [word]


def test_one_column_with_decimal_commas_is_not_split(saved):
    assert read_table(saved("onset\n1,5\n2,25\n")).numbers("onset").tolist() == [1.5, 2.25]


def test_stray_quotation_marks_swallow_no_rows(saved):
    table = read_table(saved('onset\tword\n1\t"so\n2\tit\n3\tgoes"\n'))
    assert table.text("word") == ['"so', "it", 'goes"']


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a\tb\n\n1\t2\nx\t3\n", r"table\.tsv, line 4: 'x' in column a"),
        ("a\tb\ninf\t2\n", "not a finite number"),
        ("a\tb\n1,234\t2\n", "decimals or thousands"),
        ("a\tb\n1,5\t2\n1.234\t2\n", "decimals or thousands"),
        ("a,b\n1,5,2\n", "line 2: 3 cells"),
        ("a\tb\n1\t2\n3\n", "line 3: 1 cells"),
        ("a\ta\n1\t2\n", "appears twice"),
        ("c\td\n1\t2\n", "no column a. Its columns: c, d"),
        ("", "empty file"),
        ("a\né\n".encode() + b"\xe9\n", "line 3: the text is neither"),
        (b"PK\x03\x04\x14\x00", "not text"),
        ("a\n1\n".encode("utf-16-le"), "Save it as plain UTF-8"),
        ("a\nあ\u3001\n".encode("shift-jis"), "Save it as plain UTF-8"),
    ],
)
def test_faults_are_named(saved, content, message):
    with pytest.raises(BadDataError, match=message):
        read_table(saved(content), ["a"]).numbers("a")


def test_an_unfetched_link_is_named(tmp_path):
    (tmp_path / "events.tsv").symlink_to("../.git/annex/objects/x")
    with pytest.raises(MissingInputError, match="datalad get"):
        read_table(tmp_path / "events.tsv")


def test_json(saved):
    assert read_json(saved('{"a": "é"}'.encode("utf-16"))) == {"a": "é"}
    with pytest.raises(BadDataError, match="line 2, column 6: not valid JSON"):
        read_json(saved('{"a": 1,\n "b" 2}'))
    with pytest.raises(BadDataError, match="must hold a JSON object"):
        read_json(saved("[1]"))


@pytest.mark.filterwarnings("ignore:.*Windows-1252")
@settings(max_examples=400)
@given(st.binary(max_size=60) | st.text('a1e.,;-\t\n\r" #é\0', max_size=40), st.booleans())
def test_any_input_gives_a_table_or_a_clear_error(saved, content, require):
    path = saved(content)
    try:
        table = read_table(path, ["a"] if require else [])
        for name in table.columns:
            assert len(table.text(name)) == len(table.numbers(name)) == len(table)
    except UserError as error:
        assert str(path) in str(error)


@given(
    st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1), st.sampled_from("\t;,")
)
def test_numbers_survive_exactly(saved, numbers, separator):
    text = f"a{separator}b\n" + "".join(f"{number!r}{separator}x\n" for number in numbers)
    assert read_table(saved(text)).numbers("a").tolist() == numbers


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book["data"]["A4"].number_format = "00"
    book.save(path)
    return path


def test_a_workbook_is_read_as_it_is_shown(tmp_path):
    rows = [["Study"], [], ["id", "age", "seen"], [1, 21.5, date(2020, 1, 31)], [" x ", None, None]]
    table = read_table(workbook(tmp_path / "t.xlsx", notes=[["a", "b"]], data=rows), ["id"])
    assert table.text("id") == ["01", "x"] and table.lines == [4, 5]
    np.testing.assert_equal(table.numbers("age"), [21.5, np.nan])
    assert table.at("seen", 0).startswith("2020-01-31")
    with pytest.raises(BadDataError, match="each of the sheets old, data"):
        read_table(workbook(tmp_path / "t.xlsx", old=rows, data=rows), ["id"])
