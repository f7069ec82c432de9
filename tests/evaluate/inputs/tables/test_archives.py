"""Tables that are compressed, or in a zip or tar archive."""

import bz2
import gzip
import io
import lzma
import os
import tarfile
import zipfile

import pandas as pd
import pyarrow as pa
import pytest

from queueing import InputError

from .loading import load

CSV = b"label,score\n1,0.9\n0,0.2\n"
FRAME = pd.read_csv(io.BytesIO(CSV))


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
    """Return the zip with one field of its last directory entry overwritten."""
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
    return load(tmp_path / "mine", ("id", "label", "score"))


@pytest.mark.parametrize("kind", PACK)
def test_every_compression_and_archive_is_read(tmp_path, kind):
    assert list(read(tmp_path, PACK[kind](CSV)).numbers("score")) == [0.9, 0.2]


@pytest.mark.parametrize("kind", COMPRESS)
def test_concatenated_streams_are_read_and_a_truncated_one_is_refused(tmp_path, kind):
    first, second = COMPRESS[kind](CSV), COMPRESS[kind](b"1,0.7\n")
    assert list(read(tmp_path, first + second).numbers("score")) == [0.9, 0.2, 0.7]
    with pytest.raises(InputError, match=f"mine .*damaged {kind}"):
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
    ("content", "pattern"),
    [
        (zipped({"a.csv": CSV, "b.csv": b"id,label,score\n1,1,1"}), "several tables"),
        (zipped({"test.csv": CSV, "val.csv": CSV + b"1,2,3\n"}), r"val\.csv, row 4:"),
        (zipped({"README.md": b"Hello"}), "no table"),
        (zipped({}), "no table"),
        (zipped({f"{n}.txt": b"a" for n in range(101)}), "101 files"),
        (zipped({"all.zip": PACK["zip"](CSV)}), r"all\.zip .*archive"),
        (with_directory_field(PACK["zip"](CSV), 8, b"\x01"), r"val\.csv .*password"),
        (with_directory_field(PACK["zip"](CSV), 10, b"\x09"), r"val\.csv .*Unpack"),
        (with_directory_field(PACK["zip"](CSV), 24, b"\x12"), r"val\.csv .*damaged"),
        (PACK["zip"](CSV)[:-9], "damaged zip"),
        (tarred({"val.csv": CSV})[:530], "damaged tar"),
        (b"7z\xbc\xaf\x27\x1c\x00", "7z"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_mistakes_name_the_member(tmp_path, content, pattern):
    with pytest.raises(InputError, match=f"mine.*{pattern}"):
        read(tmp_path, content)


def test_a_workbook_that_understates_its_size_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"damaged \.xlsx"):
        read(tmp_path, with_directory_field(workbook(), 24, b"\x01\x00"))


@pytest.mark.skipif(os.name == "nt", reason="Windows has no /dev/fd")
def test_a_pipe_is_read():
    source, sink = os.pipe()
    os.write(sink, gzip.compress(CSV))
    os.close(sink)
    assert list(load(f"/dev/fd/{source}").numbers("score")) == [0.9, 0.2]
    os.close(source)
