import pytest
import torch
import transformers

from train.objectives import Objective
from train.recipes import Recipe, settings_identity


@pytest.mark.parametrize(("warmup", "warmup_steps"), [(0, 0), (0.1, 4), (0.5, 19), (0.99, 37)])
def test_the_learning_rate_follows_transformers_schedule(warmup, warmup_steps):
    optimizer = torch.optim.SGD([torch.zeros(1)], lr=1e-5)
    schedule = transformers.get_linear_schedule_with_warmup(optimizer, warmup_steps, 37)
    for step in range(37):
        assert Recipe(warmup=warmup).learning_rate(step, 37) == pytest.approx(schedule.get_last_lr()[0])
        optimizer.step()
        schedule.step()


def test_the_default_recipe_keeps_its_released_identity():
    assert settings_identity(Objective(), Recipe(), 0) == {
        **{"train.model": "distilbert/distilbert-base-uncased", "train.max_tokens": 300, "train.epochs": 5},
        **{"train.batch_size": 16, "train.lr": 1e-5, "train.weight_decay": 0.01, "train.clip": 1.0},
        **{"train.precision": "auto", "train.epsilon": 1e-6, "seed": 0, "objective.sampler": "shuffle"},
        **{"objective.loss": "mean", "objective.groups": None, "objective.step_size": None},
    }
