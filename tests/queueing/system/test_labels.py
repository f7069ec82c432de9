import pytest

from queueing import InputError, JobClass, System
from queueing.policies.indices import is_flagged
from queueing.system.description import describe, system_from


def queue(*labels, positive=()):
    return System([JobClass(label, 1, 9, 1) for label in labels], positive=positive)


@pytest.mark.parametrize(
    ("labels", "positive", "names", "pairs"),
    [
        ((0, 1), (), ["non-toxic", "toxic"], [(1, 0)]),
        (("no", "yes"), (), ["no", "yes"], [(1, 0)]),
        (("no", "yes"), "no", ["no", "yes"], [(0, 1)]),
        (("ham", "Spam"), "spam", ["ham", "Spam"], [(1, 0)]),
        ((1, 2), 2, ["1", "2"], [(1, 0)]),
        ((1, 0), "spam", ["spam", "not spam"], [(0, 1)]),
        ((1, 0), ["insult", "threat"], ["insult or threat", "the rest"], [(0, 1)]),
    ],
)
def test_binary_queues(labels, positive, names, pairs):
    system = system_from(describe(queue(*labels, positive=positive)))
    assert (system.names, system.binary_pairs()) == (names, pairs)
    assert is_flagged(system).nonzero()[0].tolist() == [pairs[0][0]]


def test_other_queues_keep_their_own_names():
    system = queue(2, 1, 0)
    assert (system.names, system.labels, system.is_binary) == (["2", "1", "0"], ["2", "1", "0"], False)
    assert "positive" not in describe(system)


def test_pooled_labels():
    assert list(map(queue(1, 0, positive=["a", 2]).label_of, ["A", 2.0, "b", 1])) == ["1", "1", "0", "0"]


@pytest.mark.parametrize("labels", [("spam", "ham"), ("a", "b", "scam")])
def test_a_positive_that_does_not_fit(labels):
    with pytest.raises(InputError, match=f"positive .*{labels[0]!r}"):
        queue(*labels, positive="scam")
