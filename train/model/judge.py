"""A causal language model as a classifier, by the probabilities of its answers' tokens after a prompt."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor, nn

from train.data.prompts import Prompt
from train.model.classifier import Classifier
from train.model.pretrained import Pretrained, load_pretrained

# Gemma, Cohere and Granite cap or scale their logits by these settings. With these values they do not.
_PLAIN_LOGITS = {"final_logit_softcapping": None, "logit_scale": 1.0, "logits_scaling": 1.0}


class Judge(Classifier):
    """A language model whose logit for a label is that of the label's answer as the prompt's next token.

    It stays an ordinary language model, and is saved as one, with `pcmu_prompt` and `pcmu_answers` in its
    config. Its last layer is the answers' rows of the output layer.
    """

    prompt: Prompt

    def __init__(
        self, name: str | Path, template: str, answers: Sequence[str], precision: str = "auto"
    ) -> None:
        super().__init__(name, precision, fast_path=False, label_count=len(answers))
        self.prompt = Prompt(template, answers, self.tokenizer)
        self.model.config.update({"pcmu_prompt": template, "pcmu_answers": list(answers)})

    def _load(self, name: str | Path) -> Pretrained:
        return load_pretrained(name, label_count=None)

    @property
    def last_layer(self) -> nn.Linear:
        """The output layer, with a row for every token of the vocabulary."""
        return self.model.get_output_embeddings()

    def label_rows(self) -> Tensor:
        """Return a copy of the answers' rows of the output layer, each with its bias last."""
        return self._rows_of(self.last_layer, self.prompt.answer_ids)

    def set_label_rows(self, rows: Tensor) -> None:
        """Replace the answers' rows of the output layer, so that they alone give the answers' logits."""
        layer = self.last_layer
        layer.weight = nn.Parameter(layer.weight.detach().clone())  # it may be the input embeddings too
        layer.weight.data[self.prompt.answer_ids] = rows[:, :-1]
        if layer.bias is not None:
            layer.bias.data[self.prompt.answer_ids] = rows[:, -1]
        for config in (self.model.config, self.model.config.get_text_config()):
            config.tie_word_embeddings = False
            config.update({key: value for key, value in _PLAIN_LOGITS.items() if hasattr(config, key)})

    def forward(self, sequences: Sequence[np.ndarray]) -> tuple[Tensor, Tensor]:
        """Return the answers' logits and the output layer's inputs, at each sequence's last token.

        Hooks narrow the output layer to those tokens and answers. The model's own forward pass still runs
        around it, as some models scale or cap their logits.
        """
        layer, features = self.last_layer, []

        def keep_last_tokens(_: Any, inputs: tuple[Tensor, ...]) -> Tensor:
            features.append(self._at_last_tokens(inputs[0], sequences))
            return features[0][:, None]

        def keep_answers(*_: Any) -> Tensor:
            ids = self.prompt.answer_ids
            with self._full_precision():
                logits = features[0].float() @ layer.weight[ids].T
                return (logits if layer.bias is None else logits + layer.bias[ids])[:, None]

        with (
            layer.register_forward_pre_hook(keep_last_tokens),
            layer.register_forward_hook(keep_answers),
            self._autocast(),
        ):
            logits = self.model(**self._padded(sequences), use_cache=False).logits
        return logits[:, 0], features[0]
