import html
import io
import json
import os
import pickle
import signal
import subprocess
import sys
from contextlib import contextmanager
from functools import cache
from pathlib import Path

# Test workers share the cores, and torch's threads spin while they wait.
os.environ.setdefault("OMP_NUM_THREADS", "1")

import numpy as np
import pandas as pd
import pytest
from omegaconf import OmegaConf

from evaluate.candidates import published_candidates
from queueing import preset

ROOT = Path(__file__).parents[1]
pytest_plugins = ["database_fixtures"]


def pytest_runtest_setup(item):
    if mark := item.get_closest_marker("cuda"):
        import torch

        if (visible := torch.cuda.device_count()) < (needed := mark.kwargs.get("gpus", 1)):
            pytest.skip(f"needs {needed} CUDA GPU(s), and torch {torch.__version__} sees {visible}")


@pytest.fixture(scope="session", autouse=True)
def parse_each_config_once():
    """Hydra parses the same files for every command. A copy from a pickle is over 30 times as fast."""
    original = OmegaConf.load

    @cache
    def parsed(text):
        return pickle.dumps(original(io.StringIO(text)))

    def load(file):
        return pickle.loads(parsed(file.read())) if isinstance(file, io.TextIOBase) else original(file)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(OmegaConf, "load", staticmethod(load))
        # It would compose every command twice, the first time only to read hydra.mode, which no test sets.
        patch.setattr("hydra._internal.hydra.Hydra.get_mode", lambda *_, **__: None)
        yield


@pytest.fixture(scope="session", autouse=True)
def token_cache(tmp_path_factory):
    """The tests, and the processes that they start, leave the user's own cache alone."""
    folder = tmp_path_factory.mktemp("assets")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("HF_ASSETS_CACHE", str(folder))
        patch.setattr("huggingface_hub.constants.HF_ASSETS_CACHE", str(folder))
        yield folder / "pcmu"


@pytest.fixture(scope="session")
def real_data():
    folder = Path(os.environ.get("PCMU_TEST_DATA", ROOT / "unset"))
    if not (folder / "civilcomments-scores.parquet").exists():
        pytest.skip("PCMU_TEST_DATA does not name a folder with the real comments and scores")
    return folder


@pytest.fixture(scope="session")
def published():
    return {candidate.name: candidate for candidate in published_candidates(preset())}


@pytest.fixture(scope="session")
def make_scores():
    """A generated score table. Each model is named with how far apart it puts the two labels."""

    def make(rows=2000, groups=(), seed=0, **models):
        random = np.random.default_rng(seed)
        label = (random.random(rows) < 0.3).astype(int)
        frame = pd.DataFrame({"label": label, "split": random.choice(["val", "test"], rows)})
        if groups:
            frame["group"] = random.choice(groups, rows)
        for name, gap in (models or {"good": 2.0, "poor": 0.7}).items():
            frame[f"score_{name}"] = (1 / (1 + np.exp(-random.normal(gap * (label - 0.6))))).round(6)
        return frame

    return make


@pytest.fixture(scope="session")
def make_model(tmp_path_factory):
    """A tiny untrained classifier in a folder, with a vocabulary for the generated comments."""
    from train.data.sources import generate_comments

    words = sorted({word for text in generate_comments().rows.text for word in text.split()})

    def make(kind="distilbert", dropout=0.0, **settings):
        import tokenizers
        import torch
        import transformers

        vocabulary = {word: n for n, word in enumerate(["[PAD]", "[UNK]", "[CLS]", *words])}
        core = tokenizers.Tokenizer(tokenizers.models.WordLevel(vocabulary, "[UNK]"))
        core.pre_tokenizer = tokenizers.pre_tokenizers.WhitespaceSplit()
        core.post_processor = tokenizers.processors.TemplateProcessing("[CLS] $A", None, [("[CLS]", 2)])
        sizes = {"hidden_size": 32, "num_hidden_layers": 2, "num_attention_heads": 2}
        special = {
            "distilbert": {"hidden_dim": 64}
            | dict.fromkeys(("dropout", "attention_dropout", "seq_classif_dropout"), dropout),
            "bert": {"intermediate_size": 64},
            "roberta": {"intermediate_size": 64, "pad_token_id": 0},
            "xlm-roberta": {"intermediate_size": 64, "pad_token_id": 0},
            "gpt2": {"bos_token_id": 2, "eos_token_id": 2},
        }
        config = transformers.AutoConfig.for_model(
            kind, vocab_size=len(vocabulary), initializer_range=0.1, **sizes, **special[kind], **settings
        )
        folder = tmp_path_factory.mktemp(kind)
        torch.manual_seed(0)
        transformers.AutoModelForSequenceClassification.from_config(config).save_pretrained(folder)
        transformers.PreTrainedTokenizerFast(tokenizer_object=core, pad_token="[PAD]").save_pretrained(folder)
        return str(folder)

    return make


@pytest.fixture(scope="session")
def make_language_model(tmp_path_factory):
    """A tiny untrained causal model in a folder, with a byte-level tokenizer that has control tokens."""
    from train.data.sources import generate_comments

    def make(kind="llama", **settings):
        import tokenizers
        import torch
        import transformers

        core = tokenizers.ByteLevelBPETokenizer()
        corpus = [*generate_comments().rows.text, *["Rude? Answer: yes no maybe\nyes\nno"] * 50]
        core.train_from_iterator(corpus, 500, show_progress=False, special_tokens=["<s>", "<|end|>"])
        core.post_processor = tokenizers.processors.TemplateProcessing("<s> $A", None, [("<s>", 0)])
        tokenizer = transformers.PreTrainedTokenizerFast(
            tokenizer_object=core._tokenizer, bos_token="<s>", eos_token="<|end|>"
        )
        tokenizer.add_tokens(["<think>"])
        sizes = {"hidden_size": 32, "num_hidden_layers": 2, "num_attention_heads": 2}
        if kind != "gpt2":
            sizes |= {"intermediate_size": 64, "num_key_value_heads": 2, "head_dim": 16}
        ids = {"bos_token_id": 0, "eos_token_id": 1, "pad_token_id": None}
        config = transformers.AutoConfig.for_model(
            kind, vocab_size=len(tokenizer), initializer_range=0.1, **sizes, **ids, **settings
        )
        folder = tmp_path_factory.mktemp(kind)
        torch.manual_seed(0)
        transformers.AutoModelForCausalLM.from_config(config).save_pretrained(folder)
        tokenizer.save_pretrained(folder)
        return str(folder)

    return make


@pytest.fixture(scope="session")
def tiny_model(make_model):
    return make_model()


class CommandLine:
    """Runs the command line in a test's own folder, with `run` as the run folder."""

    def __init__(self, monkeypatch, capsys):
        self._monkeypatch, self._capsys = monkeypatch, capsys

    def __call__(self, *arguments, folder="run"):
        from pipeline.cli import main

        if folder and not any(argument.startswith("run_dir=") for argument in arguments):
            arguments = (*arguments, f"run_dir={folder}")
        self._monkeypatch.setattr(sys, "argv", ["pipeline", *arguments])
        self._capsys.readouterr()
        main()
        return "".join(self._capsys.readouterr())

    def error(self, *arguments, lines=2):
        with pytest.raises(SystemExit) as stop:
            self(*arguments)
        assert str(stop.value).startswith("Error: ")
        assert str(stop.value).count("\n") < lines
        return str(stop.value)

    def start(self, *arguments, python=(), env=None, **options):
        """The same in a process of its own. `python` goes between the interpreter and `-m pipeline`."""
        command = [sys.executable, *python, "-m", "pipeline", *arguments]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        env = (
            os.environ
            | {"PYTHONPATH": os.pathsep.join([str(ROOT), str(ROOT / "tests/startup")])}
            | (env or {})
        )
        return subprocess.Popen(command, env=env, **pipes, **options)

    def finish(self, *arguments, **options):
        process = self.start(*arguments, **options)
        output = process.communicate(timeout=400)[0]
        assert process.returncode == 0, output
        return output

    @staticmethod
    def page(folder="run"):
        return html.unescape(Path(folder, "report", "index.html").read_text(encoding="utf-8"))

    @staticmethod
    def result(stage, folder="run"):
        return json.loads(Path(folder, stage, "result.json").read_text(encoding="utf-8"))


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    return CommandLine(monkeypatch, capsys)


@pytest.fixture
def without_drawing(monkeypatch):
    """Drawing is slow, and has its own test."""
    monkeypatch.setattr("pipeline.report.page.save_chart", lambda chart, png, pdf: b"")


@pytest.fixture
def stop_at_first_step(monkeypatch):
    """A context in which a command is sent SIGTERM during its first training step, and must exit."""
    from train.fine_tuning.step import Stepper

    def step(*arguments, original=Stepper.step):
        signal.raise_signal(signal.SIGTERM)
        return original(*arguments)

    @contextmanager
    def stopping():
        with monkeypatch.context() as patch, pytest.raises(SystemExit, match="143"):
            patch.setattr(Stepper, "step", step)
            yield

    return stopping


class ErlangC:
    """The M/M/n queue in order of arrival. `offered` is the arrival rate over one server's rate."""

    @staticmethod
    def chance_of_waiting(servers, offered):
        blocked = 1.0
        for n in range(1, servers + 1):
            blocked = offered * blocked / (n + offered * blocked)
        return blocked / (1 - offered / servers * (1 - blocked))

    @classmethod
    def started_within(cls, servers, arrival_rate, service_rate, time):
        waits = cls.chance_of_waiting(servers, arrival_rate / service_rate)
        return 1 - waits * np.exp(-(servers * service_rate - arrival_rate) * time)

    @classmethod
    def decided_within(cls, servers, arrival_rate, service_rate, time):
        """The chance that the wait and the review together take at most `time`."""
        waits = cls.chance_of_waiting(servers, arrival_rate / service_rate)
        spare, review = servers * service_rate - arrival_rate, np.exp(-service_rate * time)
        if np.isclose(spare, service_rate):
            both = (1 + spare * time) * review
        else:
            both = (spare * review - service_rate * np.exp(-spare * time)) / (spare - service_rate)
        return 1 - (1 - waits) * review - waits * both


@pytest.fixture(scope="session")
def erlang_c():
    return ErlangC


def _serve_by_hand(jobs, reviewers, hours, priority, wrap_up, breaks):
    """A plain slow team. Whoever is free first takes the waiting job of least `priority`, oldest first."""
    arrival, work, leaves = (jobs[name].tolist() for name in ("arrival", "work", "leaves"))
    start, who, free, waiting, coming = (
        np.full(len(jobs), np.nan),
        [None] * len(jobs),
        [0.0] * reviewers,
        [],
        0,
    )
    worked = [0.0] * reviewers
    while coming < len(jobs) or waiting:
        reviewer = free.index(min(free))
        now = max(free[reviewer], arrival[coming - 1] if waiting else arrival[coming])
        if not hours[0] <= now / 3600 % 24 < hours[1]:
            now = (now // 86_400 + (now / 3600 % 24 >= hours[1])) * 86_400 + hours[0] * 3600
        while coming < len(jobs) and arrival[coming] <= now:
            waiting.append(coming)
            coming += 1
        if waiting := [job for job in waiting if leaves[job] > now]:
            job = min(waiting, key=priority.__getitem__)
            waiting.remove(job)
            start[job], who[job], free[reviewer] = now, f"r{reviewer}", now + work[job] + wrap_up
            worked[reviewer] += work[job]
            if breaks and worked[reviewer] >= breaks[0]:
                free[reviewer] += breaks[1]
                worked[reviewer] -= breaks[0]
    return start, who


@pytest.fixture(scope="session")
def make_log():
    """A generated log, served by code that shares nothing with the simulator. Times are in seconds.

    Jobs of label 1 take 6 minutes and the others 3, times `pace`. `breaks` are the work between two, and
    their length. `skill` is how far apart the score puts the labels, or a pair for the two
    halves of the log.
    """

    @cache
    def make(
        days=20, rate=40, reviewers=3, hours=(0, 24), first=None, wrap_up=0, breaks=None, patience=None,
        share=0.2, skill=2.5, pace=1, seed=0,
    ):  # fmt: skip
        random = np.random.default_rng(seed)
        arrival = np.sort(random.uniform(0, days * 86_400, random.poisson(days * 24 * rate))).round()
        arrival = arrival[(hours[0] <= arrival / 3600 % 24) & (arrival / 3600 % 24 < hours[1])]
        label = (random.random(len(arrival)) < share).astype(int)
        gap = np.resize(skill, 2)[(arrival > days * 43_200).astype(int)]
        jobs = pd.DataFrame({"arrival": arrival, "label": label})
        jobs["score"] = (1 / (1 + np.exp(-random.normal(gap * (label - 0.6))))).round(6)
        jobs["work"] = np.ceil(random.exponential(pace * np.where(label, 360, 180)))
        jobs["leaves"] = arrival + np.ceil(random.exponential(patience or 1e12, len(arrival)))
        priority = (-jobs[first]).tolist() if first else [0] * len(jobs)
        start, who = _serve_by_hand(jobs, reviewers, hours, priority, wrap_up, breaks)
        end = np.where(np.isnan(start), jobs.leaves, start + jobs.work)
        times = {"arrival_time": arrival, "start_time": start, "end_time": end}
        log = pd.DataFrame(
            {name: pd.Timestamp("2026-03-02") + pd.to_timedelta(at, "s") for name, at in times.items()}
        )
        return log.assign(
            label=label,
            score=jobs.score,
            reviewer=who,
            outcome=np.where(np.isnan(start), "gave up", "served"),
        )

    return lambda **options: make(**options).copy()  # some tests edit their log
