"""Token ids for every comment, unpadded and cached with `datasets`."""

import hashlib
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import datasets
import numpy as np
import pandas as pd
import pyarrow as pa

from queueing.files import atomic
from queueing.progress import progress
from train.cluster.locks import locked
from train.cluster.processes import from_main, is_main_process
from train.cluster.shared_files import await_files

_CHUNK_ROWS = 2_000
_MOST_UNKNOWN = 0.2


@dataclass(frozen=True)
class Tokens:
    """Row i is `ids[offsets[i]:offsets[i + 1]]`."""

    ids: np.ndarray
    offsets: np.ndarray

    def lengths(self, rows: np.ndarray) -> np.ndarray:
        return self.offsets[rows + 1] - self.offsets[rows]

    def take(self, rows: np.ndarray) -> list[np.ndarray]:
        return [self.ids[self.offsets[row] : self.offsets[row + 1]] for row in rows]


def tokenize(texts: pd.Series, tokenizer: Any, max_tokens: int, cache: Path) -> Tokens:
    chunks = [texts.iloc[start : start + _CHUNK_ROWS] for start in range(0, len(texts), _CHUNK_ROWS)]
    max_tokens = min(max_tokens, tokenizer.model_max_length)

    def encode(chunk: pd.Series) -> list[list[int]]:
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
        with locked(cache):
            if folder.exists():
                return
            encoded = []
            with progress("Tokenising", len(chunks)) as report:
                for chunk in chunks:
                    encoded.append(pa.array(encode(chunk), pa.large_list(pa.int32())))
                    report(len(encoded))
            table = pa.table({"input_ids": pa.chunked_array(encoded)})
            datasets.disable_progress_bars()
            with atomic(folder) as scratch:
                datasets.Dataset(table, fingerprint=folder.name).save_to_disk(str(scratch))

    from_main(fill_cache)
    await_files(folder)
    column = datasets.load_from_disk(str(folder)).data.column("input_ids").combine_chunks()
    tokens = Tokens(column.values.to_numpy(), column.offsets.to_numpy())
    _note_unknown_words(tokens, tokenizer)
    return tokens


def _note_unknown_words(tokens: Tokens, tokenizer: Any) -> None:
    # Tokenizers without a real unknown token give that role to the one that ends a text.
    if tokenizer.unk_token_id in (None, tokenizer.eos_token_id) or not is_main_process():
        return
    added = tokenizer.num_special_tokens_to_add() * (len(tokens.offsets) - 1)
    share = np.count_nonzero(tokens.ids == tokenizer.unk_token_id) / max(len(tokens.ids) - added, 1)
    if share > _MOST_UNKNOWN:
        print(
            f"Note: the model's tokenizer does not know {share:.0%} of the words in the comments, so the "
            "model cannot read them. Check that it is the model's own, and made for their language.",
            file=sys.stderr,
            flush=True,
        )
