import csv
import gzip
import itertools
import json

import datasets
import pytest
import transformers
from hypothesis import given
from hypothesis import strategies as st

from torchapprox import text
from torchapprox.bench.models import GPT2

PROSE = "Grüße aus Köln – „naïve“ café.\n\nA second paragraph,\nin two lines.\n"
RUSSIAN = "Отец мой служил при графе и вышел в отставку.\n"
ROWS = ['He said, "grüß dich"; then left.', "NA", "two\nlines"]
JOINED = "\n\n".join(ROWS)


def content(source):
    return "".join(source.pieces)


@pytest.fixture(scope="module")
def tokenizer():
    return transformers.AutoTokenizer.from_pretrained(GPT2)


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("clean", [PROSE, RUSSIAN], ids=["latin", "cyrillic"])
def test_saved_text_reads_as_the_clean_text(tmp_path, clean, encoding, mark, newline):
    path = tmp_path / "my notes (1).txt"
    path.write_text(mark + clean, encoding=encoding, newline=newline)
    assert content(text.file_text(path)) == clean


@pytest.mark.parametrize(("clean", "encoding"), [(PROSE, "cp1252"), (RUSSIAN, "cp1251")])
@pytest.mark.parametrize("suffix", [".txt", ".csv", ".jsonl"])
def test_a_code_page_is_never_guessed(tmp_path, clean, encoding, suffix):
    line = clean.splitlines()[0]
    saved = {".txt": line, ".csv": f"text\n{line}", ".jsonl": f'{{"text": "{line}"}}'}[suffix]
    path = tmp_path / f"ansi{suffix}"
    path.write_text(saved, encoding=encoding)
    with pytest.raises(ValueError, match=r"not valid UTF-8.*--encoding"):
        content(text.file_text(path))
    assert content(text.file_text(path, encoding=encoding)) == line


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("kind", [",", ";", "\t", "jsonl", "json"])
def test_a_tables_rows_are_joined(tmp_path, kind, encoding):
    path = tmp_path / f"rows [1].{kind if 'json' in kind else 'csv'}"
    records = [{"text": row, "id": f"row {index}"} for index, row in enumerate(ROWS)]
    with path.open("w", encoding=encoding, newline="\r\n") as file:
        if kind == "json":
            json.dump(records, file, indent=1, ensure_ascii=False)
        elif kind == "jsonl":
            file.writelines(json.dumps(record, ensure_ascii=False) + "\n" for record in records)
        else:
            rows = [records[0].keys(), *(record.values() for record in records), ["", ""]]
            csv.writer(file, delimiter=kind, lineterminator="\n").writerows(rows)
    assert content(text.file_text(path)) == JOINED


def test_parquet_folders_and_compressed_files(tmp_path):
    rows = datasets.Dataset.from_dict({"body": ROWS, "title": list("abc"), "stars": [1, 2, 3]})
    rows.to_parquet(tmp_path / "hub" / "test.parquet")
    rows.select([1]).to_parquet(tmp_path / "hub" / "train.parquet")
    rows.save_to_disk(tmp_path / "saved")
    (tmp_path / "rows.jsonl.gz").write_bytes(gzip.compress("\n".join(map(json.dumps, rows)).encode()))
    for name in ("hub/test.parquet", "hub", "saved", "rows.jsonl.gz"):
        assert content(text.dataset_text(str(tmp_path / name), column="body")) == JOINED
    folder = str(tmp_path / "hub")
    assert content(text.dataset_text(folder, split="train", column="body")) == "NA"
    for options, cause in [
        ({}, "choose --column from 'body', 'title', 'stars'"),
        ({"column": "stars"}, "holds int in row 1"),
        ({"split": "dev"}, "no split 'dev'"),
    ]:
        with pytest.raises(ValueError, match=cause):
            content(text.dataset_text(folder, **options))


def test_an_unquoted_delimiter_does_not_cut_text_off(tmp_path):
    (tmp_path / "rows.csv").write_text("text\nHello, world\n")
    with pytest.raises(ValueError, match=r"line 2 of .* has 2 cells"):
        content(text.file_text(tmp_path / "rows.csv"))


@pytest.mark.parametrize("name", ["broken.jsonl", "broken.parquet"])
def test_a_damaged_table_is_named(tmp_path, name):
    (tmp_path / name).write_text('{"text": "cut sho')
    with pytest.raises(ValueError, match=f"cannot read .*{name}"):
        content(text.file_text(tmp_path / name))


@pytest.mark.parametrize("suffix", [".txt", ".jsonl", ".csv"])
def test_a_file_is_read_only_as_far_as_needed(tmp_path, tokenizer, suffix):
    line = '{"text": "some words"}\n' if suffix == ".jsonl" else "some words in a line\n"
    path = tmp_path / f"large{suffix}"
    path.write_bytes(line.encode() * 100_000 + b"\xff is no UTF-8\n")
    assert len(text.read_tokens(text.file_text(path), tokenizer, 100)) == 100


def test_an_endless_text_is_refused_unless_windows_are_counted(tokenizer):
    def endless():
        return text.Text("endless", "", itertools.repeat(PROSE * 100))

    assert len(text.read_windows(endless(), tokenizer, 16, 3)) == 3
    with pytest.raises(ValueError, match="--windows"):
        text.read_windows(endless(), tokenizer, 16)


@given(
    pieces=st.lists(
        st.sampled_from(["inter", "national", "ization", " ", "\n", "é", "=" * 70]), max_size=600
    ),
    limit=st.integers(1, 100),
)
def test_reading_part_of_a_text_gives_the_whole_texts_tokens(tokenizer, pieces, limit):
    pieces = ["start", *pieces * 8]
    expected = tokenizer("".join(pieces), verbose=False).input_ids[:limit]
    assert text.read_tokens(text.Text("", "", pieces), tokenizer, limit).tolist() == expected


def test_a_short_text_becomes_one_window_only_if_allowed(tokenizer):
    short = text.Text("short", "", ["a" + " a" * 19])
    assert [len(window) for window in text.read_windows(short, tokenizer, 64, shrink=True)] == [20]
    assert [len(window) for window in text.read_windows(short, tokenizer, 19)] == [19]
    with pytest.raises(ValueError, match="too short: it has 20 tokens"):
        text.read_windows(short, tokenizer, 64)


def test_wikitext_has_the_published_number_of_tokens(shared_data, tokenizer):
    path = shared_data / "text" / "wiki.test.raw"
    assert len(text.read_tokens(text.dataset_text(str(path)), tokenizer)) == 287_644
    assert len(text.read_tokens(text.file_text(path), tokenizer)) == 286_221
