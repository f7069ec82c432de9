"""Load and check a pretrained model, from a folder, the local cache or the Hugging Face Hub.

Only weights, configuration and vocabulary are loaded. No remote code or kernel is fetched or run.
"""

import os
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import torch
import transformers
from huggingface_hub import constants
from huggingface_hub.errors import LocalEntryNotFoundError

from queueing.errors import InputError

# A model's config may name an attention kernel on the Hub. Only these built-in ones are allowed.
_BUILT_IN_ATTENTION = ("eager", "sdpa")
# A few of the base model's tensors may be missing by design, such as the pooler of a masked language model.
# The limit is a convention: a checkpoint whose names do not match lacks nearly all of them.
_MAX_MISSING_SHARE = 0.25

Loaded = TypeVar("Loaded")


class Pretrained(NamedTuple):
    """A loaded model. `has_new_head` is whether any weights above its base model were drawn at random."""

    tokenizer: Any
    model: Any
    has_new_head: bool


def load_config(name: str | Path) -> Any:
    """Return a model's configuration."""
    return _cache_first(name, partial(transformers.AutoConfig.from_pretrained, name, trust_remote_code=False))


def load_pretrained(name: str | Path, label_count: int | None = 2) -> Pretrained:
    """Load a model in fp32, as a classifier of this many labels, or with None as a causal language model."""
    return _cache_first(name, partial(_load, name, label_count))


def _cache_first(name: str | Path, load: Callable[..., Loaded]) -> Loaded:
    """Call `load` on the local files before the Hub, so that a node with no network never waits for that."""
    os.environ["USE_HUB_KERNELS"] = "NO"  # for the kernels that no argument turns off
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    try:
        return load(local_files_only=True)
    except Exception as error:  # the hub, safetensors and tokenizers each have their own exception types
        if Path(name).is_dir():
            raise _load_error(name, error) from error
    try:
        return load(local_files_only=False)
    except Exception as error:
        raise _load_error(name, error) from error


def _load(name: str | Path, label_count: int | None, local_files_only: bool) -> Pretrained:
    options: dict[str, Any] = {"local_files_only": local_files_only, "trust_remote_code": False}
    config = transformers.AutoConfig.from_pretrained(name, **options)
    tokenizer = transformers.AutoTokenizer.from_pretrained(name, **options)
    # Without its files, transformers makes a tokenizer of special tokens alone.
    if len(tokenizer) <= len(tokenizer.all_special_tokens):
        raise InputError(
            f"The model {str(name)!r} has no tokenizer files, so every word would be unknown. "
            "Save its tokenizer in the same folder, with tokenizer.save_pretrained."
        )
    model_class = transformers.AutoModelForCausalLM
    if label_count:
        model_class = transformers.AutoModelForSequenceClassification
        names = {label: str(label) for label in range(label_count)}  # `Classifier.save` names them
        options |= {"id2label": names, "label2id": {name: label for label, name in names.items()}}
    attention = config._attn_implementation
    model, loading_info = model_class.from_pretrained(
        name,
        ignore_mismatched_sizes=True,
        dtype=torch.float32,
        use_kernels=False,
        adapter_kwargs={"local_files_only": local_files_only},  # or with peft installed, it asks the Hub
        attn_implementation=attention if attention in _BUILT_IN_ATTENTION else None,
        output_loading_info=True,
        **options,
    )
    missing, misshapen = loading_info["missing_keys"], [key for key, *_ in loading_info["mismatched_keys"]]
    _require_weights(name, model, missing, misshapen)
    _require_matching_vocabulary(name, model, tokenizer)
    has_new_head = any(not key.startswith(f"{model.base_model_prefix}.") for key in [*missing, *misshapen])
    return Pretrained(tokenizer, model, has_new_head)


def _require_weights(name: str | Path, model: Any, missing: Iterable[str], misshapen: Iterable[str]) -> None:
    """Refuse NaN weights, and missing or misshapen ones, which transformers would initialise at random."""
    base_prefix = f"{model.base_model_prefix}."
    missing = [key for key in missing if key.startswith(base_prefix)]
    misshapen = [key for key in misshapen if key.startswith(base_prefix)]
    if misshapen or len(missing) > _MAX_MISSING_SHARE * len(list(model.base_model.parameters())):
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
    vocab_size = getattr(model.config, "vocab_size", None)
    if vocab_size and tokenizer.vocab_size > vocab_size:
        raise InputError(
            f"The tokenizer of {str(name)!r} has {tokenizer.vocab_size:,} tokens, and the model only "
            f"{vocab_size:,}. Save the model's own tokenizer in its folder."
        )


def _load_error(name: str | Path, error: Exception) -> InputError:
    if isinstance(error, InputError):
        return error
    if outage := _hub_outage(error):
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


def _hub_outage(error: BaseException) -> str | None:
    """Complete the sentence "The Hub ..." with its fault, or return None if the Hub is not the cause."""
    causes = list(_exception_chain(error))
    for cause in causes:
        if status := getattr(getattr(cause, "response", None), "status_code", None):
            return f"is not serving it now (HTTP {status})" if status == 429 or status >= 500 else None
    for cause in causes:
        is_transport_error = any(base.__name__ == "TransportError" for base in type(cause).__mro__)
        if is_transport_error or isinstance(cause, LocalEntryNotFoundError):
            return "is turned off by HF_HUB_OFFLINE" if constants.HF_HUB_OFFLINE else "cannot be reached"
    return None


def _exception_chain(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__ or error.__context__
