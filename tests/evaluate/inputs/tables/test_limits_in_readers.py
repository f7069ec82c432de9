"""The readers of scores, logs and queues refuse a table past a limit as cheaply as opening it does."""

import gzip
import hashlib
import os

import numpy as np
import pandas as pd
import pytest

from evaluate.inputs.outputs import models
from evaluate.inputs.scores import read_scores
from evaluate.inputs.tables import Table, formats, streams
from evaluate.queue_file import read_queue
from queueing import InputError, preset

from .test_archives import PACK
from .test_limits import FRAME, LONG, TEXTS, as_parquet, forbid, limit_rows


@pytest.mark.skipif(os.name == "nt", reason="Windows has no /dev/zero")
def test_an_endless_stream_is_refused():
    with pytest.raises(InputError, match=r"/dev/zero .* 1 MiB"):
        read_queue("/dev/zero")


@pytest.mark.parametrize("kind", ["scores", "log"])
def test_a_file_past_a_limit_is_decompressed_once(tmp_path, monkeypatch, kind):
    (path := tmp_path / "mine").write_bytes(gzip.compress(TEXTS["csv"](FRAME)))
    (tmp_path / "team.yaml").write_text("log: mine\nclasses: [{label: 1, cost: 1}]")
    limit_rows(monkeypatch, 3)
    calls = []
    monkeypatch.setattr(formats, "decompress", lambda *args: calls.append(args) or streams.decompress(*args))
    with pytest.raises(InputError, match=r"mine .* 3 rows"):
        if kind == "log":
            read_queue(tmp_path / "team.yaml")
        read_scores(path, preset("two_class"), {"score": "probs[1]"})
    assert len(calls) == 1


@pytest.mark.parametrize(
    "arguments", ["stage=select scores=huge queue=two_class", "stage=replay replay.log=huge"]
)
def test_the_command_does_not_hash_a_file_past_the_limit(cli, tmp_path, monkeypatch, arguments):
    with (tmp_path / "huge").open("wb") as sparse:
        sparse.truncate(5 * 2**30)
    forbid(monkeypatch, hashlib, "file_digest")
    assert "4,096 MiB" in cli.error(*arguments.split())


def test_long_repeated_labels_are_refused_without_being_written_out(tmp_path, monkeypatch):
    (path := tmp_path / "mine").write_bytes(as_parquet({"label": LONG, "score": np.ones(len(LONG))}))
    text = Table.text

    def short_text(table, column):
        assert len(table) <= 3
        return text(table, column)

    monkeypatch.setattr(Table, "text", short_text)
    with pytest.raises(InputError, match=r"row 1.*: label"):
        read_scores(path, preset("two_class"))


SAVED = {
    "csv": TEXTS["csv"],
    "title": lambda frame: b"March\n" + TEXTS["csv"](frame),
    "utf-16": TEXTS["utf-16"],
    "json lines": TEXTS["json lines"],
    "json array": TEXTS["json array"],
    "parquet": pd.DataFrame.to_parquet,
    "gzip": lambda frame: PACK["gzip"](TEXTS["csv"](frame)),
    "zip": lambda frame: PACK["zip"](TEXTS["csv"](frame)),
}


@pytest.mark.parametrize("kind", SAVED)
def test_too_many_models_are_refused_by_the_header(tmp_path, monkeypatch, make_scores, kind):
    (path := tmp_path / "mine").write_bytes(SAVED[kind](make_scores(60, a=1, b=1, c=1, d=1)))
    monkeypatch.setattr(models, "MAX_MODELS", 3)
    assert len(read_scores(path, preset("two_class"), {"score_d": "none"}).forms) == 3
    forbid(monkeypatch, formats, "_open_file")
    with pytest.raises(InputError, match=r" 4 models.* 3\b"):
        read_scores(path, preset("two_class"))


def test_the_columns_of_one_model_count_once(tmp_path, monkeypatch, make_scores):
    frame = make_scores(200, a_1=3, b_toxic=3, c=3)
    frame = frame.assign(score_a_0=1 - frame.score_a_1, score_b_non_toxic=1 - frame.score_b_toxic)
    frame.assign(prediction_c=(frame.score_c > 0.5) * 1).to_csv(path := tmp_path / "mine", index=False)
    monkeypatch.setattr(models, "MAX_MODELS", 3)
    assert set(read_scores(path, preset("two_class")).forms) == {"a", "b", "c"}
