"""The headers under which tools write a log's columns, labels and model outputs.

A `key` is a header normalised by `header_key`. pcmu's own names are score and prediction, alone or followed
by _MODEL.
"""

import re

from evaluate.score_table import ONLY_MODEL

OUTPUTS = ("score", "prediction")

TEXT_HEADERS = ("text", "comment_text", "comment")
# Headers of true labels, in order of preference. The plain ones can mean nothing else; the likely ones can.
PLAIN_TRUTHS = (
    *("true_label", "y_true", "ground_truth", "groundtruth", "true_class", "gold_label", "actual_label"),
    *("label_true", "correct_label", "truth", "truelabel", "true_labels", "ground_truth_label", "true_y"),
)
LIKELY_TRUTHS = (
    *("target", "gold", "actual", "actual_class", "human_label", "target_label", "expected"),
    *("expected_label", "reference", "y", "y_test", "gt", "gt_label", "labels"),
)
PREDICTIONS = (
    *("prediction", "prediction_label", "prediction_class", "predicted_label", "predicted_class"),
    *("predicted", "pred_label", "pred_class", "pred", "predict", "y_pred", "predictedlabel", "label_pred"),
    *("predictions", "preds", "model_label", "scored_labels"),
)
# Beside a prediction, one of these may be the confidence in it.
CONFIDENCES = (
    *("confidence", "prediction_score", "prediction_confidence", "prediction_probability"),
    *("prediction_proba", "prediction_prob", "confidence_score", "pred_score", "predicted_score", "conf"),
    *("probability", "predicted_probability", "pred_proba", "pred_prob", "proba", "prob", "max_prob"),
    *("scored_probabilities", "y_score", "y_proba", "y_prob", "y_pred_proba", "y_pred_prob"),
)
PROBABILITIES = tuple(name for name in CONFIDENCES if "conf" not in name and "max" not in name)

# The stems of each role in a log, in order of preference. A stem is a header's letters and digits, less any
# unit.
_SPELLINGS = {
    "arrival_time": "arrivaltime arrival arrived arrivedat createdat timestamp created createdtime createdon "
    "createddate creationtime creationdate opened openedat received receivedat submitted submittedat "
    "queuedat enqueuedat arrivaldate datetime date time",
    "start_time": "starttime start started startedat servicestart reviewstart answeredat claimedat startdate",
    "end_time": "endtime end ended endedat finish finished finishedat finishtime serviceend reviewend "
    "completed completedat resolved resolvedat closed closedat closeddate enddate",
    # A call's duration may include its wait, so any plainer name comes first.
    "handling_time": "handlingtime handling handletime servicetime totalhandle reviewtime timespent talktime "
    "totaltalk bill duration",
    "wait_time": "waittime wait waitingtime queuetime timeinqueue totalqueue",
    "label": "label trueclass class",
    "group": "group",
    "weight": "weight",
    "id": "id jobid ticketid callid caseid issuekey ticketnumber casenumber contactid conversationid",
    "outcome": "outcome status state disposition abandoned isabandoned",
    "reviewer": "reviewer reviewerid agent agentid agentname assignee moderator operator server",
}
LOG_STEMS = {role: stems.split() for role, stems in _SPELLINGS.items()}
LOG_ROLE_OF = {stem: role for role, stems in LOG_STEMS.items() for stem in stems}
INSTANTS = ("arrival_time", "start_time", "end_time")
# The columns of `simulate/jobs.csv`.
SIMULATOR_RECORD = ("path", "class", "queue", "arrival", "start", "finish", "in_service", "counted")

_PROBABILITY_WORDS = frozenset(
    ("score", "scores", "p", "prob", "probs", "proba", "probas", "probability", "probabilities")
) | {"confidence", "confidences", "logit", "logits", "softmax", "likelihood"}
# Words in a header that are no part of a model's name.
_FILLERS = _PROBABILITY_WORDS | {"prediction", "pred", "predict", "predicted", "label", "class", "values"}
# One word of a header. A hyphen separates words unless it is a minus sign. A final 1.0 is one word, p0 two.
_WORD = re.compile(r"(?<=_)\d+\.0$|(?<![^\W_])-\d+|(?<=^p)\d+$|^p(?=\d+$)|[^_.\s()\[\]:=-]+")
_IN_LIST = re.compile(r"(score|prediction)\.\d+|.*\[\d+\]")
# Hugging Face's `output.0.label` and `output.0.score`, or `labels.0` and `scores.0`.
_NAME_FIELD = r"labels?|names?|class(?:es)?|displaynames?"
_NUMBER_FIELD = r"scores?|confidences?|probability|probabilities|probs?"
NAME_IN_LIST = re.compile(rf"(.+\.)?(?:{_NAME_FIELD})(\.\d+)?")
NUMBER_IN_LIST = re.compile(rf"(.+\.)?(?:{_NUMBER_FIELD})(\.\d+)?")


def is_output(key: str) -> bool:
    """Return whether a column is called score or prediction, with or without a _MODEL suffix."""
    return key.partition("_")[0] in OUTPUTS


def is_output_role(role: str) -> bool:
    """Return whether one of our column names is for a model's output."""
    return is_output(role) or role == "confidence"


def is_score(key: str) -> bool:
    """Return whether a column is called score or score_MODEL."""
    return key.partition("_")[0] == "score"


def model_of(output: str) -> str:
    """Return the model that a column such as score_MODEL belongs to."""
    return output.partition("_")[2] or ONLY_MODEL


def may_be_output(key: str) -> bool:
    """Return whether some tool writes a model's output under this header."""
    if is_output(key) or key.partition(".")[0] in PREDICTIONS or key in CONFIDENCES:
        return True
    parts = words(key)
    if len(parts) < 2:
        return key in _PROBABILITY_WORDS - {"p"}
    is_numbered = parts[0] in ("label", "class", *OUTPUTS) and parts[-1].isdigit()
    return is_numbered or says_probability(key) or bool(NAME_IN_LIST.fullmatch(key))


def says_probability(key: str) -> bool:
    """Return whether a header has a word such as score, prob or logit."""
    return not _PROBABILITY_WORDS.isdisjoint(words(key))


def is_in_list(key: str) -> bool:
    """Return whether the column is one entry of a list, such as score.0 or probs[1]."""
    return bool(_IN_LIST.fullmatch(key))


def words(key: str) -> list[str]:
    """Split a header into words."""
    return _WORD.findall(key)


def endings(key: str) -> list[tuple[str, str]]:
    """Return each split of a header into (stem, possible class), as in prob_non_toxic or toxic_proba."""
    matches = list(_WORD.finditer(key))
    # A final word such as proba belongs to the stem. Each remaining word may start the class's name.
    suffix = ""
    if len(matches) > 1 and matches[-1][0] in _PROBABILITY_WORDS | {"prediction"} and not is_score(key):
        suffix = matches.pop()[0]
        if len(matches) > 1 and matches[-1][0] == "predicted":  # Azure's toxic_predicted_proba
            matches.pop()
    splits = []
    for position, word in enumerate(matches):
        ending = " ".join(match[0] for match in matches[position:])
        splits.append((key[: word.start()] + suffix, ending))
    return splits


def model_in_stem(stem: str) -> str:
    """Return the model that a stem names: "new" for score_new_, and `ONLY_MODEL` for prediction_score_."""
    model_words = [word for word in words(stem) if word not in _FILLERS]
    if model_words and is_score(stem):
        return model_of(stem.rstrip("_.[(:-"))
    return "_".join(model_words) or ONLY_MODEL
