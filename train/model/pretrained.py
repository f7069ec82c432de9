"""Load a starting model from a folder, the local cache or the Hub: its data, and never its code."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
import transformers
from huggingface_hub import constants
from huggingface_hub.errors import LocalEntryNotFoundError

from queueing.errors import InputError

# A model's config may name an attention kernel on the Hub. These two are torch's own.
_BUILT_IN_ATTENTION = ("eager", "sdpa")


def load_pretrained(name: str | Path) -> tuple[Any, Any]:
    """The tokenizer, and the model in fp32 with a head for two labels."""
    os.environ["USE_HUB_KERNELS"] = "NO"  # for the kernels that no argument turns off
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    is_folder = Path(name).is_dir()
    try:
        # The cache comes first, so that a node with no network never waits for the Hub.
        return _load(name, local_files_only=True)
    except Exception as error:  # the hub, safetensors and tokenizers each have their own kinds
        if is_folder:
            raise _explain(name, error) from error
    try:
        return _load(name, local_files_only=False)
    except Exception as error:
        raise _explain(name, error) from error


def _load(name: str | Path, local_files_only: bool) -> tuple[Any, Any]:
    source = {"local_files_only": local_files_only, "trust_remote_code": False}
    config = transformers.AutoConfig.from_pretrained(name, **source)
    tokenizer = transformers.AutoTokenizer.from_pretrained(name, **source)
    # Without its files, transformers makes a tokenizer of special tokens alone.
    if len(tokenizer) <= len(tokenizer.all_special_tokens):
        raise InputError(
            f"The model {str(name)!r} has no tokenizer files, so every word would be unknown. "
            "Save its tokenizer in the same folder, with tokenizer.save_pretrained."
        )
    attention = config._attn_implementation
    model, loading = transformers.AutoModelForSequenceClassification.from_pretrained(
        name,
        id2label={0: "non-toxic", 1: "toxic"},
        label2id={"non-toxic": 0, "toxic": 1},
        ignore_mismatched_sizes=True,
        dtype=torch.float32,
        use_kernels=False,
        attn_implementation=attention if attention in _BUILT_IN_ATTENTION else None,
        output_loading_info=True,
        **source,
    )
    _require_weights(name, model, loading)
    _require_matching_vocabulary(name, model, tokenizer)
    return tokenizer, model


def _require_weights(name: str | Path, model: Any, loading: dict[str, Any]) -> None:
    """transformers starts from random values wherever the files have no weight that fits."""
    body = f"{model.base_model_prefix}."
    missing = [key for key in loading["missing_keys"] if key.startswith(body)]
    misshapen = [key for key, *_ in loading["mismatched_keys"] if key.startswith(body)]
    # A few may be missing by design, such as the pooler of a masked language model.
    if misshapen or len(missing) > len(list(model.base_model.parameters())) / 4:
        raise InputError(
            f"The weights of the model {str(name)!r} do not fit its config.json, starting with "
            f"{min(misshapen or missing)}. Save the model again with save_pretrained."
        )
    for key, weight in model.named_parameters():
        if not weight.isfinite().all():
            raise InputError(
                f"The model {str(name)!r} has NaN or infinite weights in {key}. Use another copy."
            )


def _require_matching_vocabulary(name: str | Path, model: Any, tokenizer: Any) -> None:
    known = getattr(model.config, "vocab_size", None)
    if known and tokenizer.vocab_size > known:
        raise InputError(
            f"The tokenizer of {str(name)!r} has {tokenizer.vocab_size:,} tokens, and the model only "
            f"{known:,}. Save the model's own tokenizer in its folder."
        )


def _explain(name: str | Path, error: Exception) -> InputError:
    if isinstance(error, InputError):
        return error
    if outage := _outage(error):
        return InputError(
            f"The model {str(name)!r} is not on this machine, and the Hugging Face Hub {outage}. Try later, "
            "or run stage=fetch on a machine that has a network and shares this one's HF_HOME."
        )
    if "trust_remote_code" in str(error):
        return InputError(
            f"The model {str(name)!r} needs code of its own, and pcmu runs none. Choose a train.model that "
            "transformers has built in."
        )
    cause = str(error).strip().partition("\n")[0]
    return InputError(f"Cannot load the model {str(name)!r}: {cause} Check train.model.")


def _outage(error: BaseException) -> str | None:
    """What is wrong with the Hub, if that and not the model's name is the cause."""
    causes = list(_causes(error))
    for cause in causes:
        if status := getattr(getattr(cause, "response", None), "status_code", None):
            return f"is not serving it now (HTTP {status})" if status == 429 or status >= 500 else None
    for cause in causes:
        is_transport_error = any(kind.__name__ == "TransportError" for kind in type(cause).__mro__)
        if is_transport_error or isinstance(cause, LocalEntryNotFoundError):
            return "is turned off by HF_HUB_OFFLINE" if constants.HF_HUB_OFFLINE else "cannot be reached"
    return None


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__ or error.__context__
