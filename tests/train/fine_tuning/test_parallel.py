import pytest
import torch

from train.fine_tuning.step import may_leave_parameters_unused
from train.model.classifier import Classifier


@pytest.mark.parametrize("kind", ["distilbert", "bert", "gpt2"])
def test_unused_parameters_are_looked_for_only_where_there_are_some(make_model, kind):
    classifier = Classifier(make_model(kind), "fp32")
    assert not may_leave_parameters_unused(classifier)
    assert all(parameter.grad is None for parameter in classifier.parameters())
    classifier.model.spare = torch.nn.Linear(3, 3)
    assert may_leave_parameters_unused(classifier)


def test_a_model_that_drops_layers_at_random_leaves_some_unused(tiny_model):
    classifier = Classifier(tiny_model, "fp32")
    classifier.model.config.encoder_layerdrop = 0.1
    assert may_leave_parameters_unused(classifier)
