import datasets
import pandas as pd
import pytest

from queueing import InputError
from train.data.sources import DataSource

ROWS = pd.DataFrame({"text": ["null", "NA", "a, b", "None", "é", "x"], "label": [0, 1, 2, 0, 1, 2]})
NAMES = ["low", "medium", "high"]

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def offline(monkeypatch, tmp_path):
    monkeypatch.setattr(datasets.config, "HF_HUB_OFFLINE", True)
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
    monkeypatch.setattr(datasets.config, "HF_DATASETS_CACHE", tmp_path / "cache")


def load(path, **settings):
    return DataSource("hub", path=str(path), **settings).load()


@pytest.mark.parametrize("suffix", ["csv", "jsonl", "parquet"])
def test_a_folder_of_splits_reads_as_one_file_does(tmp_path, suffix):
    (folder := tmp_path / "set").mkdir()
    writers = {
        "csv": lambda path: ROWS.to_csv(path, index=False),
        "jsonl": lambda path: ROWS.to_json(path, orient="records", lines=True),
        "parquet": ROWS.to_parquet,
    }
    for split in ("train", "validation", "test"):
        writers[suffix](folder / f"{split}.{suffix}")
    pd.concat([ROWS.assign(split=split) for split in ("train", "val", "test")]).to_csv(tmp_path / "one.csv")
    assert load(folder).rows.text.tolist() == ROWS.text.tolist() * 3
    assert load(folder).fingerprint() == DataSource("file", path=f"{tmp_path}/one.csv").load().fingerprint()


def test_class_labels_keep_their_names_and_order_and_unusable_splits_are_named(tmp_path):
    def split(rows):
        return datasets.Dataset.from_pandas(rows).cast_column("label", datasets.ClassLabel(names=NAMES))

    labelled = split(ROWS)
    splits = {
        "train": labelled,
        "validation": labelled,
        "test": split(ROWS.assign(label=-1)),
        "extra": labelled,
    }
    datasets.DatasetDict(splits).save_to_disk(tmp_path / "set")
    comments = load(tmp_path / "set")
    assert comments.label_names == tuple(NAMES)
    assert comments.rows.label.tolist() == ROWS.label.tolist() * 2
    assert "'test' and 'extra'" in comments.description
    assert load(tmp_path / "set", positive=["high"]).rows.label.tolist() == [0, 0, 1] * 4


def test_a_configuration_is_chosen_by_name(tmp_path):
    card = "---\nconfigs:\n"
    for name in ("en", "de"):
        ROWS.assign(text=name, split=["train"] * 3 + ["val"] * 3).to_parquet(tmp_path / f"{name}.parquet")
        card += f"- config_name: {name}\n  data_files: {name}.parquet\n"
    (tmp_path / "README.md").write_text(card + "---\n")
    assert set(load(f"{tmp_path}:de").rows.text) == {"de"}
    for path in (tmp_path, f"{tmp_path}:fr", tmp_path / "absent"):
        with pytest.raises(InputError, match="Cannot open"):
            load(path)
