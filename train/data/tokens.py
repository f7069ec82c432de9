"""Tokenise the comments once on rank 0, cache the unpadded ids on disk, and broadcast them to all ranks."""

import hashlib
import sys
import tempfile
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import datasets
import numpy as np
import pandas as pd
import pyarrow as pa
from huggingface_hub import constants

from queueing.files import atomic, remove, remove_unfinished
from queueing.progress import progress
from train.cluster.locks import locked
from train.cluster.processes import from_main
from train.data.prompts import Prompt

# Comments tokenised at once, which bounds memory. The first chunk's tokens are part of the cache key.
_CHUNK_ROWS = 2_000
# Warn above this share of unknown tokens. A convention: a tokenizer that fits the text has almost none.
_MAX_UNKNOWN_SHARE = 0.2


@dataclass(frozen=True)
class Tokens:
    """The token ids of all comments as a ragged array: row i is `ids[offsets[i]:offsets[i + 1]]`."""

    ids: np.ndarray
    offsets: np.ndarray

    def lengths(self, rows: np.ndarray) -> np.ndarray:
        """Return the number of tokens in each of these rows."""
        return self.offsets[rows + 1] - self.offsets[rows]

    def take(self, rows: np.ndarray) -> list[np.ndarray]:
        """Return the token ids of each of these rows."""
        return [self.ids[self.offsets[row] : self.offsets[row + 1]] for row in rows]


def token_cache(run_folder: Path) -> Path:
    """Return the shared cache folder beside Hugging Face's models, or the run's own if that is unwritable."""
    shared = Path(constants.HF_ASSETS_CACHE, "pcmu")
    with suppress(OSError):
        shared.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=shared):
            return shared
    return run_folder / "cache"


def tokenize(
    texts: pd.Series, tokenizer: Any, max_tokens: int, cache: Path, prompt: Prompt | None = None
) -> Tokens:
    """Return the texts' tokens on every rank, each within any `prompt`, from the cache if it has them."""
    return from_main(lambda: _cached_tokens(texts, tokenizer, max_tokens, cache, prompt))


def _cached_tokens(
    texts: pd.Series, tokenizer: Any, max_tokens: int, cache: Path, prompt: Prompt | None
) -> Tokens:
    chunks = [texts.iloc[start : start + _CHUNK_ROWS] for start in range(0, len(texts), _CHUNK_ROWS)]
    max_tokens = min(max_tokens, tokenizer.model_max_length)

    def encode(chunk: pd.Series) -> list[list[int]]:
        if prompt:
            return prompt.encode(chunk.tolist(), max_tokens)
        ids = tokenizer(chunk.tolist(), truncation=True, max_length=max_tokens, return_attention_mask=False)
        # A tokenizer without special tokens gives nothing for an empty comment.
        return [row or [tokenizer.pad_token_id] for row in ids["input_ids"]]

    # The vocabulary and a sample of its output identify a tokenizer wherever it was loaded from.
    digest = hashlib.sha256(
        repr((max_tokens, sorted(tokenizer.get_vocab().items()), encode(chunks[0]))).encode()
    )
    for chunk in chunks:
        digest.update(pd.util.hash_pandas_object(chunk, index=False).to_numpy().tobytes())
    folder = cache / f"tokens-{digest.hexdigest()[:20]}"

    def fill_cache() -> None:
        encoded, rows_done = [], 0
        with progress("Tokenising", len(texts), unit="comments") as report:
            for chunk in chunks:
                encoded.append(pa.array(encode(chunk), pa.large_list(pa.int32())))
                rows_done += len(chunk)
                report(rows_done)
        table = pa.table({"input_ids": pa.chunked_array(encoded)})
        datasets.disable_progress_bars()
        remove_unfinished(cache)
        remove(folder)
        with atomic(folder) as scratch:
            datasets.Dataset(table, fingerprint=folder.name).save_to_disk(str(scratch))

    tokens = _read_if_intact(folder)
    if tokens is None:
        with locked(cache):
            tokens = _read_if_intact(folder)  # another job may have filled it while we waited for the lock
            if tokens is None:
                fill_cache()
                tokens = _read(folder)
    _note_unknown_words(tokens, tokenizer)
    return tokens


def _read_if_intact(folder: Path) -> Tokens | None:
    """Return a cache entry, or None if it is absent or damaged, as after a purge of old files."""
    with suppress(OSError, ValueError):
        return _read(folder)
    return None


def _read(folder: Path) -> Tokens:
    column = datasets.load_from_disk(str(folder)).data.column("input_ids").combine_chunks()
    return Tokens(column.values.to_numpy(), column.offsets.to_numpy())


def _note_unknown_words(tokens: Tokens, tokenizer: Any) -> None:
    # Tokenizers without a real unknown token reuse the end-of-text token for it.
    if tokenizer.unk_token_id in (None, tokenizer.eos_token_id):
        return
    special_count = tokenizer.num_special_tokens_to_add() * (len(tokens.offsets) - 1)
    share = np.count_nonzero(tokens.ids == tokenizer.unk_token_id) / max(len(tokens.ids) - special_count, 1)
    if share > _MAX_UNKNOWN_SHARE:
        print(
            f"Note: the model's tokenizer does not know {share:.0%} of the words in the comments, so the "
            "model cannot read them. Check that it is the model's own, and made for their language.",
            file=sys.stderr,
            flush=True,
        )
