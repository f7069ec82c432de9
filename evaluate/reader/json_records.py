"""JSON Lines, or one JSON array of objects."""

import io
import json
from pathlib import Path
from typing import Any

import pandas as pd

from evaluate.reader.records import Wanted
from evaluate.reader.table import header_key
from queueing.errors import InputError


def read_json_records(path: Path, text: io.TextIOWrapper, needed: Wanted) -> tuple[pd.DataFrame, list[str]]:
    whole_array = text.read(1024).lstrip().startswith("[")
    text.seek(0)
    rows: dict[int, dict[str, Any]] = {}
    keys: dict[str, str | None] = {}
    number = 0
    try:
        for number, line in enumerate(json.load(text) if whole_array else text, 1):
            if not whole_array and not line.strip():
                continue
            record: Any = line if whole_array else json.loads(line)
            for header in record.keys() - keys.keys():
                keys[header] = header_key(header) if needed(header) else None
            rows[number] = {key: value for header, value in record.items() if (key := keys[header])}
    except (ValueError, AttributeError, RecursionError) as error:
        line = number or getattr(error, "lineno", 1)
        raise InputError(f"{path}, line {line}: not a JSON object. Write one object on each line.") from error
    return pd.DataFrame(list(rows.values()), index=list(rows), dtype=object), sorted(keys)
