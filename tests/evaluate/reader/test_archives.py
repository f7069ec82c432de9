import bz2
import gzip
import io
import lzma
import os
import tarfile
import tracemalloc
import zipfile

import pandas as pd
import pyarrow as pa
import pytest

from evaluate.reader import formats, read_table, streams
from evaluate.reader.streams import read_bytes
from queueing import InputError

CSV = b"label,score\n1,0.9\n0,0.2\n"
FRAME = pd.read_csv(io.BytesIO(CSV))
LIMIT = 4 * 2**20


def zipped(members, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", method) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return buffer.getvalue()


def tarred(members):
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w") as archive:
        for name, data in members.items():
            info = tarfile.TarInfo(name)
            info.size = len(data)
            archive.addfile(info, io.BytesIO(data))
    return buffer.getvalue()


def workbook():
    FRAME.to_excel(buffer := io.BytesIO(), index=False)
    return buffer.getvalue()


def with_directory_field(archive, offset, value):
    """The zip with one field of its last directory entry overwritten."""
    start = archive.rindex(b"PK\x01\x02") + offset
    return archive[:start] + value + archive[start + len(value) :]


COMPRESS = {
    "gzip": gzip.compress,
    "bzip2": bz2.compress,
    "xz": lambda data: lzma.compress(data, preset=0),
    "zstd": lambda data: pa.compress(data, "zstd", asbytes=True),
}
PACK = COMPRESS | {
    "zip": lambda data: zipped({"val.csv": data}),
    "zip of bzip2": lambda data: zipped({"val.csv": data}, zipfile.ZIP_BZIP2),
    "tar.gz": lambda data: gzip.compress(tarred({"./val.csv": data})),
    "gzip in zip": lambda data: zipped({"val.csv.gz": gzip.compress(data)}),
}


def read(tmp_path, content):
    (tmp_path / "mine").write_bytes(content)
    return read_table(tmp_path / "mine", ("id", "label", "score").__contains__)


@pytest.mark.parametrize("kind", PACK)
def test_packed_tables(tmp_path, kind):
    assert list(read(tmp_path, PACK[kind](CSV)).numbers("score")) == [0.9, 0.2]


@pytest.mark.parametrize("kind", COMPRESS)
def test_streams_that_are_joined_or_cut_short(tmp_path, kind):
    first, second = COMPRESS[kind](CSV), COMPRESS[kind](b"1,0.7\n")
    assert list(read(tmp_path, first + second).numbers("score")) == [0.9, 0.2, 0.7]
    with pytest.raises(InputError, match=f"mine is a damaged {kind} file"):
        read(tmp_path, first + second[:-6])


@pytest.mark.parametrize("pack", [zipped, tarred])
@pytest.mark.parametrize(("name", "save"), [("a.parquet", FRAME.to_parquet), ("a.xlsx", workbook)])
def test_the_table_is_found_among_other_files(tmp_path, pack, name, save):
    others = {
        "run/": b"",
        "__MACOSX/run/._val.csv": b"\x00\x05\x16\x07",
        "run/README.txt": CSV,
        "run/curve.png": b"\x89PNG\x00",
        "run/config.json": b'{"id": 3, "seed": 1',
        "run/submission.csv": b"id,score\n1,0.5\n",
    }
    table = read(tmp_path, pack(others | {f"run/{name}": save()}))
    assert (table.source, list(table.numbers("score"))) == (str(tmp_path / "mine/run" / name), [0.9, 0.2])


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (zipped({"val.csv": CSV, "test.csv": b"id,label,score\n1,1,1"}), r"val\.csv, test\.csv\. Unpack it"),
        (zipped({"test.csv": CSV, "val.csv": CSV + b"1,2,3\n"}), r"val\.csv, row 4: 3 cells"),
        (zipped({"README.md": b"Hello"}), "holds no table"),
        (zipped({}), "holds no table"),
        (zipped({f"{n}.txt": b"a" for n in range(101)}), "holds 101 files"),
        (zipped({"all.zip": PACK["zip"](CSV)}), r"all\.zip is an archive in an archive"),
        (with_directory_field(PACK["zip"](CSV), 8, b"\x01"), r"val\.csv is encrypted"),
        (with_directory_field(PACK["zip"](CSV), 10, b"\x09"), r"val\.csv is packed in an unusual way"),
        (with_directory_field(PACK["zip"](CSV), 24, b"\x12"), r"val\.csv is a damaged zip"),
        (PACK["zip"](CSV)[:-9], "damaged zip"),
        (tarred({"val.csv": CSV})[:530], "damaged tar"),
        (b"7z\xbc\xaf\x27\x1c\x00", "7z or RAR"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_mistakes_name_the_member(tmp_path, content, words):
    with pytest.raises(InputError, match=f"mine.*{words}"):
        read(tmp_path, content)


@pytest.mark.parametrize("kind", [*PACK, "xlsx"])
def test_a_file_past_the_limit_is_refused_without_being_held(tmp_path, monkeypatch, kind):
    data = bytes(17 * 2**20)
    content = PACK[kind](data) if kind in PACK else zipped({"[Content_Types].xml": b"", "xl/a.xml": data})
    monkeypatch.setattr(formats, "MAX_BYTES", 16 * 2**20)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=r"mine.* is over the limit of 16 MiB"):
            read(tmp_path, content)
        assert tracemalloc.get_traced_memory()[1] < 8 * 2**20
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("kind", ["xz", "zstd"])
def test_a_declared_size_spares_the_count(tmp_path, monkeypatch, kind):
    (path := tmp_path / "mine").write_bytes(COMPRESS[kind](bytes(LIMIT)))
    assert read_bytes(path, LIMIT) == bytes(LIMIT)
    monkeypatch.delattr(streams, "_Meter")
    with pytest.raises(InputError, match="over the limit"):
        read_bytes(path, LIMIT - 1)


def test_a_zip_that_understates_its_size_is_still_counted(tmp_path, monkeypatch):
    monkeypatch.setattr(formats, "MAX_BYTES", LIMIT)
    with pytest.raises(InputError, match=r"val\.csv is over the limit"):
        read(tmp_path, with_directory_field(PACK["zip of bzip2"](bytes(LIMIT + 1)), 24, b"\x09\0\0\0"))


def test_a_workbook_that_understates_its_size_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"damaged \.xlsx"):
        read(tmp_path, with_directory_field(workbook(), 24, b"\x01\x00"))


def test_parquet_is_limited_by_the_columns_that_are_read(tmp_path, monkeypatch):
    monkeypatch.setattr(formats, "MAX_BYTES", LIMIT)
    large = FRAME.assign(text=["a" * LIMIT, "b"])
    assert len(read(tmp_path, large.to_parquet(compression="zstd"))) == 2
    with pytest.raises(InputError, match="over the limit of 4 MiB"):
        read(tmp_path, large.rename(columns={"text": "id"}).to_parquet(compression="zstd"))


@pytest.mark.skipif(os.name == "nt", reason="Windows has no /dev/fd")
def test_a_pipe():
    source, sink = os.pipe()
    os.write(sink, gzip.compress(CSV))
    os.close(sink)
    assert list(read_table(f"/dev/fd/{source}", bool).numbers("score")) == [0.9, 0.2]
    os.close(source)
