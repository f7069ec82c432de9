"""Measure the time, peak memory and message length with which the command refuses input past each limit.

Usage: python scripts/benchmarks/limits.py [FOLDER [CASE ...]]

FOLDER keeps the generated inputs, about 2 GB, for the next run. The baseline is the command's start-up:
its refusal of a file that does not exist. The target, from docs/formats.md, is 2 s more than that and under
500 MB. To measure another checkout, name it in PYTHONPATH.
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

# One past the limits on a table.
ROWS, MODELS, OVER_4_GIB = 50_000_001, 2_001, 4 * 2**30 + 1
CLASSES = """classes:
  - {label: 1, arrival_rate: 20, service_rate: 50, cost: 15}
  - {label: 0, arrival_rate: 100, service_rate: 200, cost: 1}
"""
SHIFT = "  - {from: '09:00', to: '17:00', reviewers: 1}\n"
# A "billion laughs": each YAML alias refers ten times to the one before it.
ALIASES = "[&a0 [x, x], " + ", ".join(f"&a{n + 1} [{f'*a{n}, ' * 10}]" for n in range(8)) + "]"
# The cases that need no file, with their command-line settings.
SETTINGS = {
    "thresholds": f"thresholds=[{','.join(str(n / 1002) for n in range(1, 1002))}]",
    "bins": "select.max_bins=33",
    "path_jobs": "stage=simulate queue.horizon=1e6",
}


def many_rows() -> bytes:
    """Return CSV with too many rows."""
    return b"label,score\n" + b"1,0.5\n" * ROWS


def many_models(rows: int) -> bytes:
    """Return CSV with too many score columns."""
    header = ",".join(f"score_m{number}" for number in range(MODELS))
    return f"label,{header}\n".encode() + (b"1" + b",0.5" * MODELS + b"\n") * rows


def many_bytes(compress: Callable[[bytes], bytes]) -> bytes:
    """Return CSV of over 4 GiB, as 65 concatenated streams of 64 MiB, so that only one is compressed."""
    row = b"1,0.5,".ljust(1023, b"a") + b"\n"
    return compress(b"label,score,text\n") + compress(row * 2**16) * 65


def zstd(data: bytes) -> bytes:
    """Compress with zstd."""
    import pyarrow as pa

    return pa.compress(data, "zstd", asbytes=True)


def zipped(members: dict[str, bytes]) -> bytes:
    """Return a zip archive of these files, by name."""
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return buffer.getvalue()


def tar_header(name: str, size: int) -> bytes:
    """Return the block that announces a member of a tar archive."""
    info = tarfile.TarInfo(name)
    info.size = size
    return info.tobuf()


def workbook(rows: bytes) -> bytes:
    """Return an .xlsx file with this XML below its header. Its shared string 0 has 32,000 characters."""
    import openpyxl

    openpyxl.Workbook().save(buffer := io.BytesIO())
    with zipfile.ZipFile(buffer) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    namespace = b'xmlns="http://schemas.openxmlformats.org/spreadsheetml/2006/main"'
    strings = b"".join(b"<si><t>%s</t></si>" % text for text in (b"a" * 32_000, b"label", b"score"))
    parts["xl/sharedStrings.xml"] = b"<sst %s>%s</sst>" % (namespace, strings)
    content_type = b"application/vnd.openxmlformats-officedocument.spreadsheetml.sharedStrings+xml"
    declared = b'<Override PartName="/xl/sharedStrings.xml" ContentType="%s"/></Types>' % content_type
    parts["[Content_Types].xml"] = parts["[Content_Types].xml"].replace(b"</Types>", declared)
    header = b'<row r="1"><c t="s"><v>1</v></c><c t="s"><v>2</v></c></row>'
    sheet = b"<worksheet %s><sheetData>%s%s</sheetData></worksheet>" % (namespace, header, rows)
    return zipped(parts | {"xl/worksheets/sheet1.xml": sheet})


def parquet(kind: str) -> bytes:
    """Return a small Parquet file that decodes to something past a limit, in the manner that `kind` names."""
    import numpy as np
    import pyarrow as pa
    import pyarrow.parquet as pq

    rows, row_groups, options = 5_000, 20, {}
    long_strings = pa.DictionaryArray.from_arrays(
        np.arange(rows, dtype="int32") % 2, ["a" * 50_000, "b" * 50_000]
    )
    columns = {"label": np.ones(rows), "score": np.ones(rows)}
    if kind == "rows":
        columns, row_groups = {name: np.ones(10**6) for name in columns}, ROWS // 10**6 + 1
    elif kind == "runs":
        columns, row_groups = (
            {name: np.ones(10**6) for name in ("label", *(f"score_{n}" for n in range(20)))},
            30,
        )
    elif kind == "models":
        columns, row_groups = columns | {f"score_m{n}": columns["score"] for n in range(2_000)}, 4
    elif kind == "lists":
        columns["score"], row_groups = pa.FixedSizeListArray.from_arrays(np.ones(rows * 4_000), 4_000), 4
    elif kind == "nested":
        columns["score"] = pa.StructArray.from_arrays([long_strings], ["name"])
    elif kind == "prefixes":
        columns["label"] = pa.repeat("a" * 50_000, rows)
        options = {"use_dictionary": False, "column_encoding": {"label": "DELTA_BYTE_ARRAY"}}
    elif kind == "labels":  # within the size limit, but refused as labels
        columns["label"], row_groups = long_strings, 1
    else:
        columns["label"] = long_strings
    table, buffer = pa.table(columns), io.BytesIO()
    options |= {"compression": "zstd", "store_schema": False, "write_statistics": False}
    with pq.ParquetWriter(buffer, table.schema, **options) as writer:
        for _ in range(row_groups):
            writer.write_table(table)
    return buffer.getvalue()


# What makes each case's content. A number is the size of a sparse file.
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
    """Write the file of the case that `path` is named after."""
    content = FILES[path.name]()
    with path.open("wb") as file:
        if isinstance(content, int):
            file.truncate(content)
        else:
            file.write(content.encode() if isinstance(content, str) else content)


def measure_refusal(folder: Path, case: str) -> tuple[float, float, str]:
    """Run the command on a case, and return its seconds, its peak megabytes and its message."""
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
    """Print a line for each of these cases, or for all."""
    folder.mkdir(exist_ok=True)
    rows = (f"{row % 2},{0.3 + row % 2 * 0.2 + row % 7 / 20}" for row in range(400))
    (folder / "small.csv").write_text("\n".join(["label,score", *rows]), encoding="utf-8")
    baseline_seconds, baseline_megabytes, _ = min(measure_refusal(folder, "absent.csv") for _ in range(3))
    print(f"{'start-up':20}{baseline_seconds:6.1f} s{baseline_megabytes:15,.0f} MB")
    for case in cases or [*FILES, *SETTINGS]:
        if case in FILES and not (folder / case).exists():
            # In a separate process, since a child's peak memory starts at its parent's.
            subprocess.run([sys.executable, __file__, "--write", folder / case], check=True)
        seconds, megabytes, message = measure_refusal(folder, case)
        print(
            f"{case:20}{seconds:6.1f} s ({seconds / baseline_seconds:4.1f}×){megabytes:7,.0f} MB "
            f"({megabytes / baseline_megabytes:4.1f}×){len(message):6,} characters  {message[7:100]!r}",
            flush=True,
        )


if __name__ == "__main__":
    if sys.argv[1:2] == ["--write"]:
        write_input(Path(sys.argv[2]))
    else:
        with tempfile.TemporaryDirectory() as scratch:
            main(Path(sys.argv[1] if sys.argv[1:] else scratch), sys.argv[2:])
