import pandas as pd
import transformers

from train.data.tokens import tokenize
from train.model.classifier import Classifier


def test_the_token_cache_follows_the_text_and_the_length(tiny_model, comments, tmp_path):
    tokenizer, text = Classifier(tiny_model).tokenizer, comments.rows.text
    for texts, length, cached in ((text, 9, 1), (text, 9, 1), (text, 5, 2), (text[::-1], 5, 3)):
        tokenize(texts, tokenizer, length, tmp_path)
        assert len(list(tmp_path.glob("tokens-*"))) == cached


def test_a_damaged_cache_is_filled_again(tiny_model, comments, tmp_path):
    arguments = comments.rows.text, Classifier(tiny_model).tokenizer, 9, tmp_path
    expected = tokenize(*arguments).ids.tolist()
    next(tmp_path.rglob("*.arrow")).unlink()
    assert tokenize(*arguments).ids.tolist() == expected


def test_a_tokenizer_that_cannot_read_the_comments_is_pointed_out(tiny_model, comments, tmp_path, capsys):
    tokenizer = transformers.AutoTokenizer.from_pretrained(tiny_model, unk_token="[UNK]")
    tokenize(comments.rows.text, tokenizer, 30, tmp_path)
    assert "tokenizer" not in capsys.readouterr().err
    tokenize(pd.Series(["Bericht ist sehr fair"]), tokenizer, 30, tmp_path)
    assert "75%" in capsys.readouterr().err
