"""Adjust the arguments before Hydra reads them."""

import sys
from pathlib import Path

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString

from pipeline.commands import escaped, setting_key, unescaped
from queueing.errors import InputError

MULTIRUN_FLAGS = {"-m", "--multirun"}
_TEXT_KEYS = (
    *("scores", "queue_file", "run_dir", "data.root", "data.path", "train.model", "model_name"),
    *("sweep.model", "triage.model", "dqn.candidate", "replay.log", "replay.plan"),
)
_LABEL_KEYS = ("positive", "data.positive")
_OPEN_KEYS = ("columns.", "data.columns.")


def prepare_arguments(arguments: list[str]) -> list[str]:
    """Keep paths and column names as text, and tell a multirun's jobs which keys vary."""
    multirun = bool(MULTIRUN_FLAGS & set(arguments))
    arguments = [_keep_text(argument, multirun) for argument in arguments]
    if not multirun:
        return arguments
    settings = [argument for argument in arguments if "=" in argument and not argument.startswith("-")]
    parsed = OverridesParser.create().parse_overrides(settings)
    swept = [override.key_or_group for override in parsed if override.is_sweep_override()]
    if "run_dir" in swept or any(setting_key(s) == "run_dir" and "${" in s for s in settings):
        swept = []
    # These get a folder for each value. Any other key would have the jobs write over each other.
    apart = ("seed", "objective", "train.", "dqn.setting", "model_name", "stage")
    if shared := [key for key in swept if not key.startswith(apart)]:
        raise InputError(
            f"A multirun over {shared[0]} needs a folder for each job. Add 'run_dir=runs/${{hydra:job.num}}' "
            "and hydra.sweep.dir=runs/multirun"
        )
    # argparse wants the settings side by side.
    flags = [argument for argument in arguments if argument not in settings]
    return [*settings, f"swept=[{','.join(swept)}]", *flags]


def as_typed(argument: str) -> str:
    """A prepared argument as a user would type it."""
    key, value = setting_key(argument), argument.partition("=")[2]
    bare = f"{unescaped(key)}={value[1:-1]}"
    return bare if _keep_text(bare, multirun=False) == argument else argument


def how_to_resume() -> str:
    if "train.restart=true" in (argument.lstrip("+").lower() for argument in sys.argv):
        return "To resume, run the same command without train.restart=true."
    return "Run the same command to resume."


def _keep_text(argument: str, multirun: bool) -> str:
    key, value = setting_key(argument), argument.partition("=")[2]
    if key.startswith(_OPEN_KEYS):
        group, _, name = key.partition("columns.")
        key = f"++{group}columns.{escaped(name)}"
    elif (key in _LABEL_KEYS or _names_code(key, value)) and value.startswith("[") and value.endswith("]"):
        return f"{key}={_quoted_list(value)}"
    elif key not in (*_TEXT_KEYS, *_LABEL_KEYS) or "=" not in argument:
        return argument
    quoted = len(value) > 1 and value[0] == value[-1] and value[0] in "'\""
    if quoted or value == "null" or (multirun and "," in value and not Path(value).exists()):
        return f"{key}={value}"
    if "${" in value and Path(value).exists():
        value = value.replace("${", r"\${")
    return f"{key}={QuotedString(value, Quote.single).with_quotes()}"


def _names_code(key: str, value: str) -> bool:
    """Whether this is one list of policies, with a path among them."""
    return key.endswith(".policies") and ".py:" in value and value.count("[") == 1


def _quoted_list(value: str) -> str:
    """Labels and paths may hold spaces, accents and signs, which Hydra takes only in quotes."""
    if "'" in value or '"' in value:
        return value
    labels = filter(None, map(str.strip, value[1:-1].split(",")))
    return f"[{','.join(QuotedString(label, Quote.single).with_quotes() for label in labels)}]"
