import pytest
from safetensors.torch import load_file

from train.data.sources import generate_comments


@pytest.fixture(scope="session")
def comments():
    # The last batch of 16 has one row, which leaves a second process without any.
    return generate_comments((97, 151, 149))


@pytest.fixture(scope="session")
def weights():
    """A function that loads the weights saved in a training folder."""
    return lambda folder: load_file(f"{folder}/model/model.safetensors")
