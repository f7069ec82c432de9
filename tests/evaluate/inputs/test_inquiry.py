"""Questions come together, and advice is tried first. The readers here are made up to show each rule."""

import pickle
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

from evaluate.inputs.inquiry import Inquiry
from evaluate.inputs.options import ReadOptions
from evaluate.inputs.questions import Answer, OpenQuestions, Question
from queueing import InputError

FRAME = pd.DataFrame({"words": ["x", "y", "z"], "small": [1, 2, 3], "copy": [1, 2, 3], "large": [7, 8, 9]})


@dataclass
class Sums:
    values: np.ndarray


def add_up(mapping, roles=("first", "second")):
    """Add up the columns of two roles, and offer every other column for a third."""
    for role in (*roles, "third"):
        mapping.assign(role, None)
        candidates = [mapping.answer(role, [key]) for key in mapping.unused]
        if role in roles and role not in mapping.columns:
            raise mapping.lacks(role, candidates)
    if "third" not in mapping.columns:
        mapping.offer("third", candidates)
    table = mapping.load(keys[0] for keys in mapping.columns.values())
    return Sums(np.max([table.numbers(key) for key in table.frame], axis=0))


def read(reader=add_up, frame=FRAME, **settings):
    return Inquiry(frame, bool, reader).read(ReadOptions.parse(settings))


def advised(question):
    return [header for answer in question.answers for (header,) in answer.settings.values()]


def test_every_question_is_found_and_only_answers_that_work_are_kept():
    reading = read()
    assert list(map(advised, reading.questions)) == [["small", "large"], ["copy", "large"]]
    with pytest.raises(OpenQuestions) as error:
        reading.settled()
    first, second, offer = str(pickle.loads(pickle.dumps(error.value))).splitlines()
    assert (
        "columns.first=small" in first and "columns.second=copy" in second and "columns.third=large" in offer
    )


def test_an_offer_must_change_the_result():
    assert advised(read(columns={"first": "small", "second": "copy"}).mapping.offers["third"]) == ["large"]
    assert read(columns={"first": "small", "second": "large"}).notes == []
    assert read(columns={"first": "small", "second": "copy", "third": "none"}).notes == []


def test_a_fault_that_no_answer_cures_is_listed_last():
    def reader(mapping):
        add_up(mapping, ["first"])
        raise InputError("It is broken.")

    with pytest.raises(OpenQuestions, match=r"columns\.first=.*\nIt is broken\.$"):
        read(reader, FRAME.drop(columns="words")).settled()


def test_an_answer_that_changes_nothing_is_no_advice():
    def reader(mapping):
        raise Question("It is stuck.", [Answer({"quotes": "loose"})])

    with pytest.raises(InputError, match=r"^It is stuck\.$"):
        read(reader).settled()


def test_missing_values_add_up_and_match_as_numbers():
    def reader(mapping):
        return Sums(mapping.load(["n"]).numbers("n", empty=0))

    frame = pd.DataFrame({"n": ["1", "?", "-1.0", "10"]})
    (question,) = read(reader, frame, missing={"n": [-1]}).questions
    assert question.answers[0].settings == {"missing.n": ("-1", "?")}
    assert read(reader, frame, missing=[-1, "?"]).settled().values.tolist() == [1, 0, 0, 10]
    with pytest.raises(InputError, match="no column 'm', which missing names"):
        read(reader, frame, missing={"m": [-1]}).settled()
