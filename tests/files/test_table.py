import pytest

from peerwatt.errors import InputError
from peerwatt.files import columns, sheets
from peerwatt.files.settings import read_toml
from peerwatt.files.table import read_table, score_names
from peerwatt.files.text import Spelling, read_source, words
from tests.support.saving import SAVINGS, repacked, saved, workbook


@pytest.fixture
def read(tmp_path):
    def read(content, spelling=Spelling(), limit=10**7, **options):  # noqa: B008
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        source = read_source(path, limit, spelling, **options)
        return read_table(source, score_names({"name": "name", "size": "size"}), "name and size")

    return read


def rows(table):
    return list(zip(*(column.values(str) for column in table.columns), strict=True))


@pytest.mark.parametrize("saving", SAVINGS)
def test_every_saving_gives_the_same_cells(read, saving):
    table = read(saved('name,size\nZoë,12\n"Müller, A; B",7', saving))
    assert rows(table) == [("Zoë", "12"), ("Müller, A; B", "7")]


def test_lines_count_titles_blank_rows_comments_and_broken_cells(read):
    table = read('Title\n\nname,size\n"two\nlines",1\n\n# a remark\nname,size\n#1,2\n')
    assert rows(table) == [("two\nlines", "1"), ("#1", "2")]
    assert table.lines.tolist() == [4, 9]


def test_a_row_of_units_joins_the_header(read):
    assert [column.name for column in read("name,size\n,[kWh]\na,1\n").columns] == ["name", "size [kWh]"]


def test_wrapping_that_keeps_a_cell_as_text_is_removed(read):
    assert rows(read('name,size\n\'=a,="007"\n')) == [("=a", "007")]


def test_columns_whose_texts_never_repeat(read, monkeypatch):
    monkeypatch.setattr(columns, "_BATCH_TEXTS", 50)
    expected = [(f"n {index}", str(index % 70)) for index in range(2000)]
    assert rows(read("name,size\n" + "".join(f"{name} ,{size}\n" for name, size in expected))) == expected


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_growing_file_loses_only_its_unfinished_line(read, encoding):
    assert rows(read("name,size\na,1\nb,2é".encode(encoding)[:-1], growing=True)) == [("a", "1")]


@pytest.mark.parametrize(
    ("name", "encoding"), [("Иван", "cp1251"), ("Michał Wąs", "cp1250"), ("Renée", "cp850")]
)
def test_another_code_page_is_asked_for(read, name, encoding):
    content = f"name,size\n{name},1\n".encode(encoding)
    with pytest.raises(InputError, match=r"line 2.*--encoding"):
        read(content, Spelling(has_flags=True))
    assert rows(read(content, Spelling(encoding))) == [(name, "1")]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("a,b\n1,2\n", "line 1: no header row found: expected name and size"),
        ("name,size\na,1\nb,0,5\n", "line 3: the row has 3 cells and the header has 2"),
        ('name,size\na,"1\nb,2\nc,3\n', "line 2: a quote is not closed"),
        ("name,size\na,1\n\0\0\0", "line 3: holds a zero byte"),
        (b"\xef\xbb\xbfname,size\n\xff,1\n", "line 2: is not valid utf-8"),
        (b"\xd0\xcf\x11\xe0", "save it as .xlsx or CSV"),
        (b"PK\x03\x04 and no more", "is not a readable .xlsx"),
        pytest.param("name,size\n" + "a," * 1_100_000, "line past the limit", id="long line"),
        pytest.param("name,size" + ",x" * 2000, "limit of 2,000 columns", id="many columns"),
    ],
)
def test_refusals(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_a_file_past_the_size_limit_is_refused(read):
    with pytest.raises(InputError, match="size limit of 1 MB"):
        read("name,size\n" * 100_001, limit=1_000_000)


def test_two_worksheets_with_tables_are_not_chosen_between(read):
    with pytest.raises(InputError, match="both hold a table"):
        read(workbook([["name", "size"], ["a", 1]], [["name", "size"], ["b", 2]]))


def test_a_workbook_that_unpacks_past_the_limit_is_refused(read, monkeypatch):
    monkeypatch.setattr(sheets, "MAX_WORKBOOK_BYTES", 1_000_000)
    data = repacked(workbook([["name", "size"]]), "xl/worksheets/sheet1.xml", lambda xml: xml + b" " * 10**6)
    with pytest.raises(InputError, match="unpacks to more than"):
        read(data)


def test_a_workbook_with_entities_is_refused(read):
    doctype = b'<!DOCTYPE worksheet [<!ENTITY a "b">]>'
    data = repacked(workbook([["name", "size"]]), "xl/worksheets/sheet1.xml", lambda xml: doctype + xml)
    with pytest.raises(InputError, match="defines XML entities"):
        read(data)


@pytest.mark.parametrize("name", ["Énergie_(kWh)", "ENERGIE K Wh", "energie kW/h", "energie kilowatt-hours"])
def test_a_unit_stays_in_one_piece(name):
    assert words(name) == "energie kwh"


def test_settings_may_be_in_utf16(tmp_path):
    (tmp_path / "a.toml").write_text('name = "Zoë"\r\n', "utf-16")
    assert read_toml(tmp_path / "a.toml") == {"name": "Zoë"}
