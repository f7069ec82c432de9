import numpy as np
import pytest

from train.model.classifier import Classifier
from train.model.packing import pack


@pytest.mark.parametrize("seed", range(20))
def test_sequences_never_overlap_or_cross_a_row(seed):
    rng = np.random.default_rng(seed)
    lengths = rng.integers(1, 300, rng.integers(1, 40))
    starts, width = pack(lengths), lengths.max()
    slots = np.concatenate([np.arange(start, start + n) for start, n in zip(starts, lengths, strict=True)])
    assert len(set(slots)) == lengths.sum()
    assert (starts % width + lengths <= width).all()
    assert (np.bincount(slots // width) <= width / 2).sum() <= 1  # true of any first fit


@pytest.mark.parametrize(("fast_path", "rows"), [(True, 2), (False, 5)])
def test_short_comments_share_a_row(make_model, fast_path, rows):
    classifier, shapes = Classifier(make_model("bert"), "fp32", fast_path), []
    classifier.model.get_input_embeddings().register_forward_pre_hook(
        lambda _, ids: shapes.append(ids[0].shape)
    )
    logits, _ = classifier([np.arange(1, 1 + length) for length in (3, 12, 2, 4, 3)])
    assert shapes == [(rows, 12)]
    assert logits.shape == (5, 2)
