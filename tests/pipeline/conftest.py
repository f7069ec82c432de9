import pytest

from train.data.sources import generate_comments


@pytest.fixture(scope="session")
def tiny_rows():
    return generate_comments((193, 301, 299)).rows


@pytest.fixture
def tiny(cli, tiny_model, tiny_rows):
    """Settings that train a tiny model on a file of generated comments in the test's folder."""
    tiny_rows.to_csv("comments.csv", index=False)
    return [
        *("data=file", "data.path=comments.csv", f"train.model={tiny_model}"),
        *("train.epochs=1", "train.lr=1e-3", "train.precision=fp32"),
    ]


@pytest.fixture
def mine(cli, make_scores):
    """Settings that select from a file of generated scores."""
    make_scores().to_csv("mine.csv", index=False)
    return ["scores=mine.csv", "queue=two_class", "select.paths=200"]
