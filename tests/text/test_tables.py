"""CSV, TSV and JSON as people save them: the clean file's text, or a message that names the cause."""

import bz2
import csv
import gzip
import io
import json
import lzma

import pyarrow
import pytest
from hypothesis import given
from hypothesis import strategies as st

from torchapprox.text import dataset_text, file_text, read_tokens

ROWS = ["Hello, world", "Good morning"]


@pytest.fixture
def read(tmp_path):
    """The rows of a file with this content, and what the protocol says of it."""

    def rows(name, content, column=None):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        text = file_text(path, column)
        return "".join(text.pieces).split("\n\n"), text.reading

    return rows


@pytest.mark.parametrize(
    "content",
    [
        'id,text\n1,"Hello, world"\n2,Good morning\n',
        'id, text\n1, "Hello, world"\n2, Good morning',
        'id,text\n1,"Hello, world" \n\n2,Good morning\n,\n',
        "id;text\n1;Hello, world\n2;Good morning\n",
        "sep=|\nid|text\n1|Hello, world\n2|Good morning\n",
        'Greetings\n\nid,text\n1,"Hello, world"\n2,Good morning\n',
        'Greetings, in English\nExported:,2024\n,\nid,Text\n1,"Hello, world"\n2,Good morning\n',
        "Greetings, in English;\n;\nid;sentence\n1;Hello, world\n2;Good morning\n",
        'Greetings\nid,sentence\n1,"Hello, world"\n2,Good morning\n',
        'id,text,\n1,"Hello, world",\nid,text,\n2,Good morning,,\n',
        ',0\n0,"Hello, world"\n1,Good morning\n',
        'sentence\n"Hello, world"\nGood morning\n',
        "Details;;Values\nid;sentence;size\n1;Hello, world;2\n2;Good morning;3\n",
    ],
)
def test_a_table_with_a_header(read, content):
    assert read("rows.csv", content)[0] == ROWS


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("rows.csv", '1,"Hello, world"\n2,Good morning\n'),
        ("rows.csv", '1, "Hello, world"\n2, Good morning\n'),
        ("rows.csv", '"Hello, world"\nGood morning\n'),
        ("rows.csv", "Hello, world;0,5\nGood morning;1,5\n"),
        ("rows.tsv", "Hello, world\t1\nGood morning\t0\n"),
        ("rows.tsv", "Hello, world\nGood morning\n"),
    ],
)
def test_the_first_row_of_a_table_with_no_header_is_kept(read, name, content):
    rows, reading = read(name, content)
    assert rows == ROWS
    assert reading.startswith("no header, column")


def test_columns_of_text_with_no_header_are_chosen_by_number(read):
    content = "pos\tHello, world\nneg\tGood morning\n"
    with pytest.raises(ValueError, match="choose --column from"):
        read("rows.tsv", content)
    assert read("rows.tsv", content, "2")[0] == ROWS


def test_the_protocol_says_what_was_chosen(read):
    _, reading = read("rows.csv", "A title\nid,sentence\n1,a b\n2,c d\n")
    assert reading.startswith("the table starts on line 2, column 'sentence', ")


@pytest.mark.parametrize("header", [False, True])
@pytest.mark.parametrize("line", ["{text}\t{label}\n", "{label}\t{text}\n"])
@pytest.mark.parametrize(
    "last", ["no more quotes", 'it ends with one"', '"another opens', '"this" is a pair']
)
def test_a_stray_quotation_mark_in_a_tsv_merges_no_rows(read, header, line, last):
    rows = ['"It opens and never closes', "a plain row", last]
    content = "".join(line.format(text=row, label=number) for number, row in enumerate(rows))
    assert read("rows.tsv", (line.format(text="text", label="label") if header else "") + content)[0] == rows


@given(
    st.lists(st.text('ab ,;|\t"\n', max_size=12).map("x{}y".format), min_size=1, max_size=6),
    st.sampled_from(",;|\t"),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
def test_whatever_the_csv_module_writes_is_read_back(tmp_path, cells, delimiter, quoting):
    saved = io.StringIO()
    csv.writer(saved, delimiter=delimiter, quoting=quoting).writerows(
        [("id", "text", "stars"), *((number, cell, 5) for number, cell in enumerate(cells))]
    )
    (tmp_path / "rows.csv").write_bytes(saved.getvalue().encode())
    assert "".join(file_text(tmp_path / "rows.csv").pieces) == "\n\n".join(cells)


def test_a_cell_may_be_a_whole_book(read):
    limit, book = csv.field_size_limit(), "word " * 60_000
    assert read("rows.csv", f'id,text\n1,"{book}"\n')[0] == [book]
    assert csv.field_size_limit() == limit


COMPRESSORS = {
    "gz": gzip.compress,
    "bz2": bz2.compress,
    "xz": lzma.compress,
    "zst": lambda data: pyarrow.compress(data, "zstd", asbytes=True),
}


@pytest.mark.parametrize("suffix", COMPRESSORS)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    ("kind", "content"),
    [
        ("csv", "id;text\r\n1;Hello, world\r\n2;Good morning\r\n"),
        ("jsonl", '{"text": "Hello, world"}\n{"text": "Good morning"}'),
        ("txt", "Hello, world\n\nGood morning"),
    ],
)
def test_a_compressed_file_reads_as_the_plain_one(read, suffix, encoding, kind, content):
    packed = COMPRESSORS[suffix](content.encode(encoding))
    assert read(f"rows.{kind}.{suffix}", packed)[0] == ROWS
    for damaged in (packed[: len(packed) // 2], content.encode()):
        with pytest.raises(ValueError, match=rf"cannot read .*rows\.{kind}"):
            read(f"rows.{kind}.{suffix}", damaged)


RECORDS = [{"id": f"r-{number}", "text": row} for number, row in enumerate(ROWS)]


@pytest.mark.parametrize("indent", [None, 2])
@pytest.mark.parametrize(
    ("document", "column"),
    [
        ({"version": "1.1", "data": RECORDS}, None),
        ({"version": "1.1", "data": RECORDS}, "text"),
        ({"note": "a long remark", "result": {"rows": RECORDS, "tags": ["a"]}}, None),
        ({"train": [{"text": "other"}], "test": RECORDS}, "test.text"),
        ({"text": ROWS, "label": [0, 1]}, None),
        ({"version": "1.1", "text": ROWS}, None),
        ({"version": "1.1", "lines": ROWS}, "lines"),
        ({"text": dict(enumerate(ROWS))}, None),
        (dict(enumerate(RECORDS)), None),
        ({"columns": ["id", "text"], "data": list(enumerate(ROWS))}, None),
        ([{"id": 1, "text": None}, *RECORDS], None),
        ([{"post": {"body": row}, "id": "a"} for row in ROWS], "post.body"),
        ([{"sentence": row, "meta": {"kind": "x"}} for row in ROWS], None),
        (ROWS, None),
    ],
)
def test_records_are_found_in_a_json_document(read, document, column, indent):
    assert read("rows.json", json.dumps(document, indent=indent), column)[0] == ROWS


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.json", '{"version": "1.1", "lines": ["a b", "c d"]}', "from 'version', 'lines'"),
        ("a.json", '{"train": [{"text": "a"}], "test": [{"text": "b"}]}', "from 'train.text', 'test.text'"),
        (
            "a.json",
            '{"data": [{"title": "On cats", "parts": [{"context": "Cats purr all day"}]}]}',
            "'parts'",
        ),
        ("a.jsonl", '{"id": "c-1", "input_ids": [1, 2]}\n' * 2, "from 'id', 'input_ids'"),
        ("a.jsonl", '{"prompt": "a b", "completion": "c d"}\n' * 2, "from 'prompt', 'completion'"),
        ("a.jsonl", '{"text": "a"}\n{"text": "b"}\n{"text": c}\n', "line 3, column 10"),
        ("a.json", "[1, 2]", "bare value 1"),
        ("a.json", "[" * 100_000, "nested too deeply"),
        ("a.json", "[]", "is empty"),
        ("a.csv", "id,text\n", "is empty"),
        ("a.csv", "", "is empty"),
        ("a.csv", "id,score\nc-1,4\nc-2,5\n", "from 'id', 'score'"),
        ("a.csv", "id,text\n1,a\n2,Hello, world\n", "line 3 of .* has 3 cells"),
        ("a.csv", 'id,text\n1,"Hello, world\n2,b\n', "line 2 of .* stray quotation mark"),
    ],
    ids=lambda value: value[:30],
)
def test_a_file_in_doubt_gets_a_message(read, name, content, message):
    with pytest.raises(ValueError, match=message):
        read(name, content)


def test_half_an_emoji_does_not_reach_the_tokenizer(read):
    assert read("rows.jsonl", r'{"text": "cut \ud83d"}')[0] == ["cut \ufffd"]


def test_files_read_the_same_in_a_folder(tmp_path):
    (tmp_path / "train.tsv").write_text("text\tlabel\nanother split\t1\n")
    (tmp_path / "test-0.tsv").write_text('text\tlabel\n"Hello, world\t1\n')
    (tmp_path / "test-1.tsv").write_text("text\tlabel\nGood morning\t0\n")
    assert "".join(dataset_text(str(tmp_path)).pieces) == '"Hello, world\n\nGood morning'


@pytest.mark.parametrize(
    "content",
    [
        'id,type,content\na,text,"Hello, world"\nb,image,Good morning\n',
        'id,type,content\na,image,"Hello, world"\nb,text,Good morning\n',
        'id,type,content\n\na,text,"Hello, world"\n\nb,text,Good morning\n',
        'id,title,content\na,Text,"Hello, world"\nb,A greeting,Good morning\n',
        'id,type,content\nN/A,text,"Hello, world"\n2,text,Good morning\n',
        'Posts\nid,type,content\na,text,"Hello, world"\nb,image,Good morning\n',
        'a,text,"Hello, world"\nb,text,Good morning\n',
        '1,text,"Hello, world"\n2,image,Good morning\n',
    ],
)
def test_a_cell_that_says_text_is_not_the_header(read, content):
    with pytest.raises(ValueError, match="choose --column from"):
        read("rows.csv", content)
    assert read("rows.csv", content, "content" if "content" in content else "3")[0] == ROWS


@pytest.mark.parametrize("header", ["sentence\tlabel\n", ""])
def test_a_word_between_commas_is_not_the_header(read, header):
    rows = ["Images, text, and sound", *ROWS]
    assert read("rows.tsv", header + "".join(f"{row}\t1\n" for row in rows))[0] == rows


@pytest.mark.parametrize("title", ["Greetings, in English\n\n", "Greetings,\n", ""])
def test_a_header_above_nothing_but_strings_is_still_found(read, title):
    assert read("rows.csv", title + 'key,text\na,"Hello, world"\nb,Good morning\n')[0] == ROWS
    assert read("rows.csv", title + "text,gloss\ncat,a small pet\ndog,a larger pet\n")[0] == ["cat", "dog"]


@pytest.mark.parametrize("header", ["sentence\tlabel\n", ""])
@pytest.mark.parametrize("mark", ["N/A", "#N/A", "?", "NULL", "-", ""])
@pytest.mark.parametrize("labels", [("{}", "1"), ("0", "{}")])
def test_a_missing_label_changes_nothing(read, header, mark, labels):
    content = "".join(f"{row}\t{label.format(mark)}\n" for row, label in zip(ROWS, labels, strict=True))
    assert read("rows.tsv", header + content)[0] == ROWS


def test_a_remark_among_numbers_does_not_make_them_text(read):
    records = [
        {"sentence": row, "label": label} for row, label in zip(ROWS * 2, [0, 1, "not rated", 1], strict=True)
    ]
    assert read("rows.json", json.dumps(records))[0] == ROWS * 2


@pytest.mark.parametrize("count", [1, 70])
@pytest.mark.parametrize(
    ("first", "second", "column"), [("text", "Text", None), ("Body", "body ", None), ("Body", "body", "body")]
)
def test_a_name_may_change_its_case_between_records(read, first, second, column, count):
    lines = [json.dumps({first: ROWS[0]})] * count + [json.dumps({second: ROWS[1]})] * 100
    rows, reading = read("rows.jsonl", "\n".join(lines), column)
    assert rows == [ROWS[0]] * count + [ROWS[1]] * 100 and "skipped" not in reading


def test_two_columns_that_differ_in_case_stay_apart(read):
    assert read("rows.csv", "Text,text\nA,a\nB,b\n")[0] == ["a", "b"]


def test_skipped_records_are_counted(tmp_path):
    (tmp_path / "rows.jsonl").write_text('{"text": "a"}\n' * 70 + '{"body": "b"}\nnull\n{"text": null}\n')
    text, words = file_text(tmp_path / "rows.jsonl"), "skipped 3 of 73 records that have no text"
    with pytest.warns(UserWarning, match=words):
        read_tokens(text, lambda content, **_: {"input_ids": list(content.encode())})
    assert text.reading.endswith(f"{words} (the first is row 71)")


@pytest.mark.parametrize("name", ["text", "sentence"])
@pytest.mark.parametrize(
    "units",
    ["-\t\tkg", "\t-\t-", "\t\t%", "#\twords\t(1 to 5)", "[id]\t[free text]\t[m/s]", "int\tstring\tfloat"],
)
def test_a_row_of_units_under_the_header_is_not_text(read, name, units):
    content = f"id\t{name}\tsize\n{units}\n1\t{ROWS[0]}\t2.5\n2\t{ROWS[1]}\t3\n"
    rows, reading = read("rows.tsv", content)
    assert rows == ROWS and "line 2 is a second header row" in reading
    assert read("joined.tsv", content * 2)[0] == ROWS * 2


@pytest.mark.parametrize(
    "first", ["Great\tN/A", "Great\tunrated", "[deleted]\t1", "Great\t", "It is heavy\tkg"]
)
def test_an_odd_first_row_is_still_text(read, first):
    content = f"text\tlabel\n{first}\n{ROWS[0]}\t0\n{ROWS[1]}\t1\n"
    assert read("rows.tsv", content)[0] == [first.partition("\t")[0], *ROWS]
