"""Put a comment into a judge's prompt as tokens, and find the token of each answer that may follow it."""

import re
from bisect import bisect_right
from collections.abc import Sequence
from itertools import pairwise, takewhile
from typing import Any

from queueing.errors import InputError, quoted_list

PLACEHOLDER = "{text}"


class Prompt:
    """A template that holds `PLACEHOLDER` once, with one answer word for each label.

    A filled prompt is tokenised as one string, as the model's users would do it, with two exceptions. A long
    comment is cut, so that the question after it stays. And a control token that a comment spells out, such
    as <|im_end|>, is tokenised as plain text.
    """

    def __init__(self, template: str, answers: Sequence[str], tokenizer: Any) -> None:
        self.template, self.answers, self._tokenizer = template, list(answers), tokenizer
        self._before, _, after = template.partition(PLACEHOLDER)
        # Tokenizers join a space to the word after it, so the answer brings any space that comes before it.
        self._after = after.rstrip(" ")
        has_space = self._after != after or re.search(r"[\w.,:;?!)]\Z", after or "text", re.ASCII)
        self._start = self._start_tokens()
        self.shared_ids, self.answer_ids = self._answer_tokens(" " if has_space else "")
        added = tokenizer.added_tokens_decoder.values()
        controls = {token.content for token in added if token.special or token.content.startswith(("<", "["))}
        self._controls = re.compile("|".join(map(re.escape, sorted(controls, key=len)[::-1])) or "(?!)")

    def encode(self, texts: Sequence[str], max_tokens: int) -> list[list[int]]:
        """Return each comment's filled prompt, of at most `max_tokens` tokens."""
        if (least := len(self._fill(""))) >= max_tokens:
            raise InputError(
                f"train.prompt takes {least:,} tokens, which leaves none of {max_tokens:,} for the comment. "
                "Raise train.max_tokens, or shorten the prompt."
            )
        return [self._fill_within(text, max_tokens) for text in texts]

    def _fill_within(self, text: str, max_tokens: int) -> list[int]:
        if len(ids := self._fill(text)) <= max_tokens:
            return ids
        # The count is not quite monotone in the length, but bisection ends on a length that it saw fit.
        too_long = bisect_right(range(len(text)), max_tokens, key=lambda size: len(self._fill(text[:size])))
        return self._fill(text[: too_long - 1])

    def _fill(self, text: str) -> list[int]:
        filled = self._before + text + self._after
        start, end = len(self._before), len(self._before) + len(text)
        # The tokenizer cannot recognise a control token that is split between two calls.
        matches = self._controls.finditer(filled) if text else ()
        splits = [match.start() + 1 for match in matches if match.end() > start and match.start() < end]
        pieces = [filled[a:b] for a, b in pairwise([0, *splits, len(filled)])]
        return [*self._start, *(token for piece in pieces for token in self._ids(piece)), *self.shared_ids]

    def _ids(self, text: str) -> list[int]:
        return self._tokenizer(text, add_special_tokens=False, verbose=False)["input_ids"]

    def _start_tokens(self) -> list[int]:
        """Return what the tokenizer puts before a text, such as BOS, unless the template begins with it."""
        with_special = self._tokenizer("a")["input_ids"]
        start = with_special[: with_special.index(self._ids("a")[0])]
        return [] if self._ids(self._before)[: len(start)] == start else start

    def _answer_tokens(self, space: str) -> tuple[list[int], list[int]]:
        """Return the tokens that all answers begin with, such as a lone space, and each one's next token."""
        context = f"{self._before}text{self._after}"
        context_ids = self._ids(context)
        answers = []
        for answer in self.answers:
            ids = self._ids(context + space + answer)
            is_continuation = ids[: len(context_ids)] == context_ids
            answers.append(ids[len(context_ids) :] if is_continuation else self._ids(space + answer))
            if self._tokenizer.unk_token_id in answers[-1]:
                raise InputError(f"train.answers: the model does not know {answer!r}. Choose a common word.")
        columns = takewhile(lambda tokens: len(set(tokens)) == 1, zip(*answers, strict=False))
        shared = [tokens[0] for tokens in columns]
        next_ids = [ids[len(shared)] for ids in answers if len(ids) > len(shared)]
        if len(set(next_ids)) < len(answers):
            raise InputError(
                f"train.answers: some of {quoted_list(self.answers)} begin with the same token, so the "
                "model's next token cannot tell them apart. Choose words that begin differently."
            )
        return shared, next_ids
