"""Input past a limit is refused before it is parsed or written out. The limits are lowered to suit."""

import gzip
import io
import json
import os
import random
import tracemalloc
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from openpyxl import Workbook

from evaluate.inputs.tables import archives, formats, open_table, parquet, streams, workbook
from evaluate.inputs.tables.streams import read_bytes
from queueing import InputError
from queueing.errors import LimitError

from .loading import load
from .test_archives import COMPRESS, PACK, tarred, with_directory_field, zipped

ROWS, MIB = 40, 2**20
FRAME = pd.DataFrame({"label": 1, "score": 0.5, "text": ['a "b",\n[c] {d\\'] * ROWS})
TEXTS = {
    "csv": lambda frame: frame.to_csv(index=False).encode(),
    "old mac": lambda frame: frame.iloc[:, :2].to_csv(index=False, lineterminator="\r").encode(),
    "utf-16": lambda frame: frame.assign(more="上").to_csv(index=False).encode("utf-16"),
    "json lines": lambda frame: frame.to_json(orient="records", lines=True).encode(),
    "json array": lambda frame: frame.to_json(orient="records", indent=2).encode(),
    "json columns": lambda frame: json.dumps({"data": frame.to_dict("list")}).encode(),
    "json objects": lambda frame: "".join(json.dumps(r, indent=1) for r in frame.to_dict("records")).encode(),
}


@pytest.fixture
def read(tmp_path):
    def read(content):
        (tmp_path / "mine").write_bytes(content)
        return load(tmp_path / "mine", ("label", "score", "score.name"))

    return read


def forbid(monkeypatch, owner, name):
    monkeypatch.setattr(owner, name, lambda *_, **__: pytest.fail(f"{name} ran"))


def limit_rows(monkeypatch, rows):
    monkeypatch.setattr("evaluate.inputs.tables.table.MAX_ROWS", rows)


def limit_bytes(monkeypatch, size):
    for module in (archives, formats, parquet, workbook):
        monkeypatch.setattr(module, "MAX_BYTES", size)


def test_a_file_is_refused_by_its_size_on_disk(tmp_path, monkeypatch):
    with (tmp_path / "huge.csv").open("wb") as sparse:
        sparse.truncate(5 * 2**30)
    forbid(monkeypatch, formats, "decompress")
    with pytest.raises(InputError, match=r"huge\.csv .* 4,096 MiB"):
        load(tmp_path / "huge.csv")


@pytest.mark.slow
@pytest.mark.parametrize("kind", [*PACK, "xlsx"])
def test_content_past_the_limit_is_refused_without_being_held(read, monkeypatch, kind):
    data = bytes(17 * MIB)
    content = PACK[kind](data) if kind in PACK else zipped({"[Content_Types].xml": b"", "xl/a.xml": data})
    limit_bytes(monkeypatch, 16 * MIB)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=r"mine.* 16 MiB"):
            read(content)
        assert tracemalloc.get_traced_memory()[1] < 8 * MIB
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("codec", COMPRESS)
def test_decompression_stops_at_the_limit(tmp_path, codec):
    (path := tmp_path / "mine").write_bytes(COMPRESS[codec](bytes(MIB)))
    assert read_bytes(path, MIB) == bytes(MIB)
    with pytest.raises(LimitError):
        read_bytes(path, MIB - 1)
    path.write_bytes(COMPRESS[codec](bytes(8 * MIB))[:-6])  # reading on to the end would report damage
    with pytest.raises(LimitError):
        read_bytes(path, MIB)


def test_a_zip_that_understates_its_size_is_still_counted(read, monkeypatch):
    limit_bytes(monkeypatch, 4 * MIB)
    with pytest.raises(InputError, match=r"val\.csv .* 4 MiB"):
        read(with_directory_field(PACK["zip of bzip2"](bytes(4 * MIB + 1)), 24, b"\x09\0\0\0"))


def test_a_data_frame_has_the_same_limit_on_rows(monkeypatch):
    limit_rows(monkeypatch, 3)
    assert len(load(FRAME[:3])) == 3
    with pytest.raises(InputError, match=" 3 rows"):
        load(FRAME[:4])


@pytest.mark.parametrize(
    ("text", "pack"), [*((text, None) for text in TEXTS), *(("csv", pack) for pack in PACK)]
)
def test_one_row_too_many_is_refused_unparsed(read, monkeypatch, text, pack):
    content = PACK.get(pack, bytes)(TEXTS[text](FRAME))
    monkeypatch.setattr(streams, "_COUNT_CHUNK_BYTES", 102)
    limit_rows(monkeypatch, ROWS)
    assert len(read(content)) == ROWS
    limit_rows(monkeypatch, ROWS - 1)
    forbid(monkeypatch, formats, "_parse")
    with pytest.raises(InputError, match=f"mine.* {ROWS - 1} rows"):
        read(content)


@pytest.mark.slow
def test_the_longest_list_of_a_json_document_is_counted_wherever_chunks_end(monkeypatch):
    rng, counts = random.Random(0), []

    def value(depth):
        """Return a random value, and the most items of any list or object in it."""
        if depth == 0:
            return rng.choice([1, "\\", '",', "]", '\\"{']), 1
        items = [value(rng.randrange(depth)) for _ in range(rng.randrange(1, 9))]
        most = max(len(items), *(count for _, count in items))
        items = [item for item, _ in items]
        return rng.choice([items, dict(enumerate(items))]), most

    monkeypatch.setattr(streams, "check_rows", lambda _, count: counts.append(count))
    for _ in range(200):
        document, most = value(3)
        counts.clear()
        text = json.dumps({"rows": document}).encode()
        chunks = (text[i : i + 1] for i in range(len(text)))
        streams._check_json_item_counts(
            "", streams._outside_quotes(streams._without_escapes(chunks), b"[]{},")
        )
        assert max(counts) == most
        counts.clear()
        monkeypatch.setattr(streams, "_COUNT_CHUNK_BYTES", rng.randrange(2, 60))
        streams.check_stream_rows("", io.BytesIO(text))
        assert max(counts) <= most


def test_the_count_stops_at_the_limit(monkeypatch):
    limit_rows(monkeypatch, ROWS)
    stream = io.BytesIO(b"1,0.5\n" * MIB)
    with pytest.raises(InputError, match="rows"):
        streams.check_stream_rows("", stream)
    assert stream.tell() < MIB


def test_content_too_large_for_one_pass_is_read_twice(tmp_path):
    (path := tmp_path / "mine").write_bytes(gzip.compress(content := os.urandom(MIB)))
    assert read_bytes(path, 2 * MIB) == content


@pytest.mark.parametrize(
    ("members", "pattern"),
    [
        ({"a.csv": bytes(2 * MIB)}, r"a\.csv .* 1 MiB"),
        ({f"{n}.csv": b"1" for n in range(4_000)}, "101 files"),
    ],
)
def test_a_packed_tar_is_refused_by_its_first_headers(monkeypatch, members, pattern):
    limit_bytes(monkeypatch, MIB)
    stream = io.BytesIO(tarred(members))
    with pytest.raises(InputError, match=pattern):
        archives.check_stream_limits("mine", buffered := io.BufferedReader(stream))
    assert buffered.tell() < MIB / 4


def as_parquet(columns, **options):
    options = {"compression": "zstd", "store_schema": False} | options
    pq.write_table(pa.table(columns), buffer := io.BytesIO(), **options)
    return buffer.getvalue()


LONG = pa.array(["a" * 2_000, None, "b" * 4_000] * 1_000)  # 6 MB
EXPANDING = {
    "dictionary": lambda: as_parquet({"label": LONG}),
    "row groups": lambda: as_parquet({"label": LONG}, row_group_size=300),
    "categorical": lambda: as_parquet({"label": LONG.dictionary_encode()}, store_schema=True),
    "large string": lambda: as_parquet({"label": LONG.cast(pa.large_string())}, store_schema=True),
    "struct": lambda: as_parquet({"score": pa.StructArray.from_arrays([LONG], ["name"])}),
    "list": lambda: as_parquet({"label": pa.ListArray.from_arrays(range(0, 3_001, 3), LONG)}),
    "prefixes": lambda: as_parquet(
        {"label": ["a" * 2_000] * 3_000}, use_dictionary=False, column_encoding="DELTA_BYTE_ARRAY"
    ),
    "fixed length": lambda: as_parquet({"label": pa.array([b"a" * 2_000] * 3_000, pa.binary(2_000))}),
    "runs": lambda: as_parquet({"score": np.ones(750_000)}),
}


@pytest.mark.parametrize("kind", EXPANDING)
def test_parquet_counts_what_its_encodings_expand_to(read, monkeypatch, kind):
    content = EXPANDING[kind]()
    limit_bytes(monkeypatch, 6 * MIB)
    if kind != "list":
        assert len(read(content)) >= 3_000
    limit_bytes(monkeypatch, 5 * MIB)
    forbid(monkeypatch, parquet._File, "read")
    with pytest.raises(InputError, match=r"mine .* 5 MiB"):
        read(content)


@pytest.mark.parametrize("kind", sorted(set(EXPANDING) - {"runs"}))
def test_a_preview_of_parquet_leaves_out_what_expands(tmp_path, monkeypatch, kind):
    (path := tmp_path / "mine").write_bytes(EXPANDING[kind]())
    table = open_table(path)
    key = next(iter(table.headers))
    assert table.load([key], rows=500).text(key).iloc[0].startswith("a" * 2_000)
    monkeypatch.setattr(parquet, "_PREVIEW_BYTES", MIB)
    assert set(table.load([key], rows=1_000).text(key)) == {"(too large to read)"}


def test_parquet_is_limited_by_the_columns_that_are_read(read, monkeypatch):
    limit_bytes(monkeypatch, 4 * MIB)
    large = ["a" * 4 * MIB, "b"]
    assert len(read(as_parquet({"score": [0.9, 0.2], "text": large}))) == 2
    with pytest.raises(InputError, match=r"mine .* 4 MiB"):
        read(as_parquet({"score": [0.9, 0.2], "label": large}))


def test_categories_read_as_their_cells_do():
    cells = pd.Series([" B", None, "0,5", "b", "", "0,5", "7"])
    plain, coded = (load(column.to_frame("label")) for column in (cells, cells.astype("category")))
    assert list(coded.names("label")) == list(plain.names("label"))
    np.testing.assert_equal(coded.try_numbers("label"), plain.try_numbers("label"))


def test_parquet_lists_past_the_limit_are_never_read(read, monkeypatch):
    lists = pa.FixedSizeListArray.from_arrays(np.ones(3 * 2_001), 2_001)
    forbid(monkeypatch, parquet._File, "batches")
    assert len(read(as_parquet({"score": [1, 2, 3], "embedding": lists}))) == 3
    with pytest.raises(InputError, match=r"score .*too large to read"):
        read(as_parquet({"score": lists})).numbers("score")


def test_large_nested_cells_are_sampled_a_few_at_a_time(read, monkeypatch):
    monkeypatch.setattr(parquet, "_BATCH_BYTES", 21_000)
    samples, open_fields = [], parquet.open_fields
    monkeypatch.setattr(parquet, "open_fields", lambda *args: samples.append(args[2]) or open_fields(*args))
    assert read(EXPANDING["struct"]()).text("score.name").str.len().sum() == 6_000_000
    assert len(samples[0].rows) == 10


def with_sheet_changed(rows, old, new):
    book = Workbook()
    for row in rows:
        book.active.append(row)
    book.save(buffer := io.BytesIO())
    with zipfile.ZipFile(buffer) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    assert old in parts["xl/worksheets/sheet1.xml"]
    return parts | {"xl/worksheets/sheet1.xml": parts["xl/worksheets/sheet1.xml"].replace(old, new)}


def test_a_workbook_counts_its_rows_unparsed(read, monkeypatch):
    forbid(monkeypatch, workbook, "find_start")
    with pytest.raises(InputError, match=r"mine .* 50,000,000 rows"):
        read(zipped(with_sheet_changed([["label"], [1]], b'<row r="2"', b'<row r="60000000"')))


def test_a_workbook_counts_a_shared_string_for_each_cell(read, monkeypatch):
    parts = with_sheet_changed([["label"], *[[7]] * 200], b't="n"><v>7<', b't="s"><v>0<')
    space = b"http://schemas.openxmlformats.org/spreadsheetml/2006/main"
    parts["xl/sharedStrings.xml"] = b'<sst xmlns="%s"><si><t>%s</t></si></sst>' % (space, b"a" * 30_000)
    kind = b"application/vnd.openxmlformats-officedocument.spreadsheetml.sharedStrings+xml"
    declared = b'<Override PartName="/xl/sharedStrings.xml" ContentType="%s"/></Types>' % kind
    parts["[Content_Types].xml"] = parts["[Content_Types].xml"].replace(b"</Types>", declared)
    limit_bytes(monkeypatch, 6 * MIB)
    assert read(zipped(parts)).text("label").str.len().sum() == 6_000_000
    limit_bytes(monkeypatch, 5 * MIB)
    forbid(monkeypatch, workbook, "collect_rows")
    with pytest.raises(InputError, match=r"mine .* 5 MiB"):
        read(zipped(parts))


@pytest.mark.parametrize("row", [2, 250])
@pytest.mark.parametrize(
    ("cell", "pattern"),
    [
        ("NaN", "row {}: score 'nan'"),
        ("-INF", "row {}: score '-inf'"),
        ("?", r"mine .*\.xlsx"),
    ],
)
def test_a_numeric_cell_that_is_no_number(read, row, cell, pattern):
    rows = [["score"], *([7 if number == row else 1] for number in range(2, 260))]
    with pytest.raises(InputError, match=pattern.format(row)):
        read(zipped(with_sheet_changed(rows, b"<v>7<", f"<v>{cell}<".encode()))).numbers("score")


def test_int96_times_keep_their_year(read):
    times = pa.array(np.array(["2026-03-01T10:00:00.25", "9000-12-31", "0001-01-01"], "datetime64[us]"))
    table = read(as_parquet({"label": times}, use_deprecated_int96_timestamps=True))
    assert table.frame.label.to_numpy().tolist() == times.to_pylist()


def test_a_header_past_the_limit_is_cut_before_anything_matches_it(tmp_path):
    (path := tmp_path / "mine").write_text(f"label,{'score_' * 1_000}\n1,0.5\n")
    table = open_table(path)
    assert list(map(len, table.headers)) == [5, 1_001] and table.find("score_" * 1_000) in table.headers


def test_a_first_line_that_never_ends_is_refused_and_a_long_later_one_is_read(tmp_path, monkeypatch):
    monkeypatch.setattr(streams, "_MAX_FIRST_LINE_BYTES", MIB)
    path = tmp_path / "table.csv"
    path.write_bytes(b"label,text\n1," + b"x" * 2 * MIB)
    assert len(load(path, {"label", "text"}).frame) == 1
    path.write_bytes(b"label,text," + b"x" * 2 * MIB)
    with pytest.raises(InputError, match=r"first line .* 1 MiB"):
        load(path, {"label", "text"})
