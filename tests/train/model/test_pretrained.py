import json
import shutil
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import huggingface_hub
import pytest
import torch
import transformers
from safetensors.torch import load_file, save_file

from queueing import InputError
from train.model.classifier import Classifier
from train.model.pretrained import load_pretrained


@pytest.fixture
def folder(tiny_model, tmp_path):
    return Path(shutil.copytree(tiny_model, tmp_path / "model"))


def edit_config(folder, **changes):
    path = folder / "config.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


@pytest.fixture
def hub(monkeypatch, tmp_path):
    """A Hub on loopback that answers every request with `status`, and an empty cache."""

    class Handler(BaseHTTPRequestHandler):
        def do_HEAD(self):
            server.requests.append(self.path)
            self.send_response(server.status)
            self.send_header("Content-Length", "0")
            if server.status == 404:
                self.send_header("X-Error-Code", "RepoNotFound")
            self.end_headers()

        do_GET = do_HEAD

        def log_message(self, *_):
            pass

    server = HTTPServer(("127.0.0.1", 0), Handler)
    server.status, server.requests, server.cache = 503, [], tmp_path / "cache"
    address = f"http://127.0.0.1:{server.server_port}"
    constants = huggingface_hub.constants
    template = constants.HUGGINGFACE_CO_URL_TEMPLATE.replace(constants.ENDPOINT, address)
    monkeypatch.setattr(constants, "HUGGINGFACE_CO_URL_TEMPLATE", template)
    monkeypatch.setattr(constants, "ENDPOINT", address)
    monkeypatch.setattr(constants, "HF_HUB_CACHE", str(server.cache))
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", False)
    monkeypatch.setattr(constants, "HF_HUB_DISABLE_TELEMETRY", True)
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    monkeypatch.setattr("time.sleep", lambda _: None)  # the client backs off between tries
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    yield server
    server.shutdown()
    server.server_close()


def test_no_kernel_is_fetched_on_cuda(tiny_model, hub, monkeypatch):
    monkeypatch.delenv("USE_HUB_KERNELS", raising=False)
    classifier = Classifier(tiny_model)
    monkeypatch.setattr(type(classifier.model), "device", torch.device("cuda"))
    classifier.train().eval().train()
    assert not classifier.model.use_kernels
    assert hub.requests == []


@pytest.mark.parametrize(
    ("requested", "used"), [("kernels-community/flash-attn2", "sdpa"), ("eager", "eager")]
)
def test_a_config_cannot_name_a_kernel(folder, hub, requested, used):
    edit_config(folder, attn_implementation=requested)
    assert load_pretrained(folder)[1].config._attn_implementation == used
    assert hub.requests == []


def test_a_models_own_code_is_not_run_or_offered(folder, monkeypatch):
    edit_config(folder, model_type="own", auto_map={"AutoConfig": "own.Config"})
    (folder / "own.py").write_text(f"open({str(folder / 'ran')!r}, 'w')")
    monkeypatch.setattr("builtins.input", lambda _: "y")
    with pytest.raises(InputError, match="code of its own"):
        load_pretrained(folder)
    assert not (folder / "ran").exists()


def test_a_cached_model_loads_without_a_request(folder, hub):
    cached = hub.cache / "models--team--tiny"
    shutil.copytree(folder, cached / "snapshots" / ("a" * 40))
    (cached / "refs").mkdir()
    (cached / "refs/main").write_text("a" * 40)
    assert load_pretrained("team/tiny")[1].config.hidden_size == 32
    assert hub.requests == []


@pytest.mark.parametrize(
    ("outage", "words"),
    [(429, "HTTP 429"), (503, "HTTP 503"), ("down", "cannot be reached"), ("offline", "HF_HUB_OFFLINE")],
)
def test_an_outage_is_not_blamed_on_the_setting(hub, monkeypatch, outage, words):
    hub.status = outage
    if outage == "down":
        hub.shutdown()
        hub.server_close()
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_OFFLINE", outage == "offline")
    with pytest.raises(InputError, match=f"{words}.*stage=fetch") as error:
        load_pretrained("team/tiny")
    assert "train.model" not in str(error.value)


@pytest.mark.parametrize("name", ["team/tinny", "./no/such/folder"])
def test_a_wrong_name_is_blamed_on_the_setting(hub, name):
    hub.status = 404
    with pytest.raises(InputError, match=r"Check train\.model"):
        load_pretrained(name)


@pytest.mark.parametrize("kind", ["distilbert", "bert", "gpt2"])
def test_a_folder_without_a_tokenizer_is_refused(make_model, kind):
    folder = Path(make_model(kind))
    for path in folder.glob("tokenizer*"):
        path.unlink()
    with pytest.raises(InputError, match="no tokenizer files"):
        load_pretrained(folder)


def test_another_models_tokenizer_is_refused(folder):
    config = transformers.AutoConfig.from_pretrained(folder, vocab_size=10)
    transformers.AutoModelForSequenceClassification.from_config(config).save_pretrained(folder)
    with pytest.raises(InputError, match="and the model only 10"):
        load_pretrained(folder)


def test_weights_that_would_start_at_random_are_refused(folder):
    edit_config(folder, hidden_dim=48)
    with pytest.raises(InputError, match=r"do not fit.*ffn\.lin1"):
        load_pretrained(folder)
    edit_config(folder, hidden_dim=64)
    weights = load_file(folder / "model.safetensors")
    save_file({f"net.{name}": value.clone() for name, value in weights.items()}, folder / "model.safetensors")
    with pytest.raises(InputError, match="do not fit"):
        load_pretrained(folder)


def test_a_head_for_other_labels_is_replaced(folder):
    config = transformers.AutoConfig.from_pretrained(folder, num_labels=5)
    transformers.AutoModelForSequenceClassification.from_config(config).save_pretrained(folder)
    model = load_pretrained(folder).model
    assert model.config.num_labels == 2
    assert model(torch.tensor([[2, 3, 4]])).logits.shape == (1, 2)


def test_weights_that_are_not_numbers_are_refused(folder):
    weights = {name: value.clone() for name, value in load_file(folder / "model.safetensors").items()}
    weights["pre_classifier.bias"][3] = torch.nan
    save_file(weights, folder / "model.safetensors")
    with pytest.raises(InputError, match=r"NaN or infinite weights in pre_classifier\.bias"):
        load_pretrained(folder)
