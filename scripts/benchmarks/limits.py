"""Time, peak memory and message length of the command's refusal of input that is past each stated limit.

Usage: python scripts/benchmarks/limits.py [FOLDER [CASE ...]]

FOLDER keeps the generated inputs, about 2 GB, for the next run. The peer is the command's start-up: its
refusal of a file that does not exist. The target is about 2 s and 500 MB. To measure another checkout, name
it in PYTHONPATH.
"""

import bz2
import gzip
import io
import lzma
import os
import subprocess
import sys
import tarfile
import tempfile
import time
import zipfile
from collections.abc import Callable
from pathlib import Path

ROWS, OVER_4_GIB, BLOCK = 50_000_001, 4 * 2**30 + 1, 2**26
CLASSES = """classes:
  - {label: 1, arrival_rate: 20, service_rate: 50, cost: 15}
  - {label: 0, arrival_rate: 100, service_rate: 200, cost: 1}
"""
SHIFT = "  - {from: '09:00', to: '17:00', reviewers: 1}\n"
ALIASES = "[&a0 [x, x], " + ", ".join(f"&a{n + 1} [{f'*a{n}, ' * 10}]" for n in range(8)) + "]"
SETTINGS = {
    "thresholds": f"thresholds=[{','.join(str(n / 1002) for n in range(1, 1002))}]",
    "bins": "select.max_bins=33",
    "path_jobs": "stage=simulate queue.horizon=1e6",
}


def many_rows() -> bytes:
    return b"label,score\n" + b"1,0.5\n" * ROWS


def many_models(rows: int) -> bytes:
    header = ",".join(f"score_m{number}" for number in range(2_001))
    return f"label,{header}\n".encode() + (b"1" + b",0.5" * 2_001 + b"\n") * rows


def many_bytes(compress: Callable[[bytes], bytes]) -> bytes:
    """Streams that are joined, so that none declares the whole size."""
    return (
        compress(b"label,score,text\n") + compress((b"1,0.5," + b"a" * 1017 + b"\n") * (BLOCK // 1024)) * 65
    )


def zstd(data: bytes) -> bytes:
    import pyarrow as pa

    return pa.compress(data, "zstd", asbytes=True)


def zipped(members: dict[str, bytes]) -> bytes:
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return buffer.getvalue()


def tar_header(name: str, size: int) -> bytes:
    info = tarfile.TarInfo(name)
    info.size = size
    return info.tobuf()


def workbook(rows: bytes) -> bytes:
    """Its first shared string has 32,000 characters."""
    import openpyxl

    openpyxl.Workbook().save(buffer := io.BytesIO())
    with zipfile.ZipFile(buffer) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    space = b'xmlns="http://schemas.openxmlformats.org/spreadsheetml/2006/main"'
    strings = b"".join(b"<si><t>%s</t></si>" % text for text in (b"a" * 32_000, b"label", b"score"))
    parts["xl/sharedStrings.xml"] = b"<sst %s>%s</sst>" % (space, strings)
    kind = b"application/vnd.openxmlformats-officedocument.spreadsheetml.sharedStrings+xml"
    declared = b'<Override PartName="/xl/sharedStrings.xml" ContentType="%s"/></Types>' % kind
    parts["[Content_Types].xml"] = parts["[Content_Types].xml"].replace(b"</Types>", declared)
    header = b'<row r="1"><c t="s"><v>1</v></c><c t="s"><v>2</v></c></row>'
    sheet = b"<worksheet %s><sheetData>%s%s</sheetData></worksheet>" % (space, header, rows)
    return zipped(parts | {"xl/worksheets/sheet1.xml": sheet})


def parquet(kind: str) -> bytes:
    import numpy as np
    import pyarrow as pa
    import pyarrow.parquet as pq

    rows, groups, options = 5_000, 20, {}
    long = pa.DictionaryArray.from_arrays(np.arange(rows, dtype="int32") % 2, ["a" * 50_000, "b" * 50_000])
    columns = {"label": np.ones(rows), "score": np.ones(rows)}
    if kind == "rows":
        columns, groups = {name: np.ones(10**6) for name in columns}, ROWS // 10**6 + 1
    elif kind == "runs":
        columns, groups = {name: np.ones(10**6) for name in ("label", *(f"score_{n}" for n in range(20)))}, 30
    elif kind == "models":
        columns, groups = columns | {f"score_m{n}": columns["score"] for n in range(2_000)}, 4
    elif kind == "lists":
        columns["score"], groups = pa.FixedSizeListArray.from_arrays(np.ones(rows * 4_000), 4_000), 4
    elif kind == "nested":
        columns["score"] = pa.StructArray.from_arrays([long], ["name"])
    elif kind == "prefixes":
        columns["label"] = pa.repeat("a" * 50_000, rows)
        options = {"use_dictionary": False, "column_encoding": {"label": "DELTA_BYTE_ARRAY"}}
    else:
        columns["label"], groups = long, 1 if kind == "labels" else groups
    table, buffer = pa.table(columns), io.BytesIO()
    options |= {"compression": "zstd", "store_schema": False, "write_statistics": False}
    with pq.ParquetWriter(buffer, table.schema, **options) as writer:
        for _ in range(groups):
            writer.write_table(table)
    return buffer.getvalue()


# A number is the size of a sparse file.
FILES: dict[str, Callable[[], bytes | str | int]] = {
    "bytes.csv": lambda: OVER_4_GIB,
    "bytes.csv.gz": lambda: many_bytes(gzip.compress),
    "bytes.csv.zst": lambda: many_bytes(zstd),
    "bytes.csv.xz": lambda: many_bytes(lambda data: lzma.compress(data, preset=0)),
    "bytes.csv.bz2": lambda: many_bytes(lambda data: bz2.compress(data, 1)),
    "bytes.tar.gz": lambda: gzip.compress(tar_header("a.csv", OVER_4_GIB)) + many_bytes(gzip.compress),
    "rows.csv": many_rows,
    "rows.csv.gz": lambda: gzip.compress(many_rows(), 1),
    "rows_quoted.csv.gz": lambda: gzip.compress(b"label,score\n" + b'"1",0.5\n' * ROWS, 1),
    "rows.zip": lambda: zipped({"a.csv": many_rows()}),
    "rows.tar.gz": lambda: gzip.compress(tar_header("a.csv", 12 + 6 * ROWS) + many_rows() + bytes(2048), 1),
    "rows.jsonl.zst": lambda: zstd(b'{"label":1,"score":0.5}\n' * ROWS),
    "rows.json.zst": lambda: zstd(b"[" + b'{"label":1,"score":0.5},' * ROWS + b"{}]"),
    "rows.xlsx": lambda: workbook(b'<row r="60000000"><c><v>1</v></c></row>'),
    "strings.xlsx": lambda: workbook(b'<row><c t="s"><v>0</v></c><c><v>1</v></c></row>' * 140_000),
    **{
        f"{kind}.parquet": lambda kind=kind: parquet(kind)
        for kind in ("rows", "runs", "labels", "dictionary", "nested", "prefixes", "lists", "models")
    },
    "models.csv": lambda: many_models(200),
    "models_long.csv.gz": lambda: gzip.compress(many_models(100_000), 1),
    "header.csv": lambda: "label," + "score_" * 10**6 + "\n1,0.5\n",
    "members.zip": lambda: zipped({f"{number}.csv": b"a" for number in range(50_000)}),
    "members.tar.gz": lambda: gzip.compress((tar_header("a.csv", 512) + bytes(512)) * 500_000, 1),
    "deep.json": lambda: '{"label": 1, "score": ' + "[" * 10**6 + "]" * 10**6 + "}",
    "bytes.yaml": lambda: OVER_4_GIB,
    "aliases.yaml": lambda: f"{CLASSES}horizon: {ALIASES}",
    "merges.yaml": lambda: (
        f"a: &a {{{', '.join(f'{n}: 1' for n in range(2_000))}}}\nb: ["
        + f"{{<<: [{'*a,' * 100}]}}," * 100
        + "]"
    ),
    "deep.yaml": lambda: "classes: " + "[" * 500_000,
    "value.yaml": lambda: f"{CLASSES}horizon: {'1' * 100_000}x!",
    "classes.yaml": lambda: CLASSES + CLASSES.removeprefix("classes:\n") * 8_000,
    "shifts.yaml": lambda: f"{CLASSES}time_unit: hour\nshifts:\n{SHIFT * 2_001}",
    "reviewers.yaml": lambda: f"{CLASSES}sharing: shared\nreviewers: 100001",
}


def write_input(path: Path) -> None:
    content = FILES[path.name]()
    with path.open("wb") as file:
        if isinstance(content, int):
            file.truncate(content)
        else:
            file.write(content.encode() if isinstance(content, str) else content)


def refusal(folder: Path, case: str) -> tuple[float, float, str]:
    """Seconds, megabytes and the message."""
    arguments = [f"scores={case}", "queue=two_class"]
    if case in SETTINGS:
        arguments = ["scores=small.csv", "queue=two_class", *SETTINGS[case].split()]
    elif case.endswith(".yaml"):
        arguments = ["scores=small.csv", f"queue_file={case}"]
    start = time.perf_counter()
    command = [sys.executable, "-m", "pipeline", "stage=select", *arguments]
    process = subprocess.Popen(
        command, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
    )
    message = process.stderr.read()
    usage = os.wait4(process.pid, 0)[2]
    megabytes = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
    return time.perf_counter() - start, megabytes, message.strip()


def main(folder: Path, cases: list[str]) -> None:
    folder.mkdir(exist_ok=True)
    rows = (f"{row % 2},{0.3 + row % 2 * 0.2 + row % 7 / 20}" for row in range(400))
    (folder / "small.csv").write_text("\n".join(["label,score", *rows]), encoding="utf-8")
    peer_seconds, peer_megabytes, _ = min(refusal(folder, "absent.csv") for _ in range(3))
    print(f"{'start-up':20}{peer_seconds:6.1f} s{peer_megabytes:15,.0f} MB")
    for case in cases or [*FILES, *SETTINGS]:
        if case in FILES and not (folder / case).exists():
            # In a process of its own, since a child's peak memory starts at its parent's.
            subprocess.run([sys.executable, __file__, "--write", folder / case], check=True)
        seconds, megabytes, message = refusal(folder, case)
        print(
            f"{case:20}{seconds:6.1f} s ({seconds / peer_seconds:4.1f}×){megabytes:7,.0f} MB "
            f"({megabytes / peer_megabytes:4.1f}×){len(message):6,} characters  {message[7:100]!r}",
            flush=True,
        )


if __name__ == "__main__":
    if sys.argv[1:2] == ["--write"]:
        write_input(Path(sys.argv[2]))
    else:
        with tempfile.TemporaryDirectory() as scratch:
            main(Path(sys.argv[1] if sys.argv[1:] else scratch), sys.argv[2:])
