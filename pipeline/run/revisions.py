"""How a corrected result reaches old run folders.

A fingerprint covers settings and inputs, and not the code. So a change that alters what a stage stores
must raise that stage's revision here. The stage is then redone, and so is all that was made from it.

Only cheap work has a revision, because an upgrade must never train again. That leaves out train/MODEL,
score/MODEL, sweep and dqn/setting_NNN. Here, train, score and dqn are the summaries of such work. It is
redone only when its own inputs change, as a Q-network's would if its confusion matrix were corrected.
"""

FIRST_REVISION = 1
REVISIONS = {
    "train": 1,
    "score": 1,
    "confusion": 3,
    "select": 8,
    "dqn": 1,
    "simulate": 6,
    "staff": 3,
    "replay": 3,
    "triage": 3,
    "report": 8,
}
# These run another stage's code, and do not read its files.
_USES_CODE_OF = {
    "select": ("confusion",),
    "staff": ("confusion", "select"),
    "replay": ("confusion", "select"),
}


def revision(name: str) -> int:
    """Of the work in folder `name`."""
    own = REVISIONS.get(name, FIRST_REVISION)
    return own + sum(REVISIONS[other] - FIRST_REVISION for other in _USES_CODE_OF.get(name, ()))
