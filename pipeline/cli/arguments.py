"""Rewrite the command's arguments for Hydra, whose override grammar rejects many paths and names."""

import re
import sys
from pathlib import Path

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString

from pipeline.commands import escape_key, setting_key, unescape_key

MULTIRUN_FLAGS = {"-m", "--multirun"}
_ESCAPED_INTERPOLATION = r"\${"
# A value that is already in Hydra's grammar: null or a quoted string, or a sweep over several.
_HYDRA_TEXTS = re.compile(r"""(?:(?:null|'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")(?:,\s*|\Z))+""", re.DOTALL)
# The value is a path or a name, and may hold any character.
_TEXT_KEYS = (
    *("scores", "queue_file", "run_dir", "data.root", "data.path", "train.model", "model_name"),
    *("sweep.model", "triage.model", "dqn.candidate", "replay.log", "replay.plan"),
    *("objective.loss", "objective.sampler", "table", "data.table"),
)
# The value is one of the user's labels, or a list of them.
_LABEL_KEYS = ("positive", "data.positive", "train.answers")
# The rest of the key is a column's name, which the config does not declare.
_BY_COLUMN = re.compile(r"((?:data\.)?(?:columns|missing))\.(.+)|((?:data\.)?missing)", re.DOTALL)


def prepare_arguments(arguments: list[str]) -> list[str]:
    """Quote paths and names for Hydra. In a multirun, also add `swept`, the list of keys that vary."""
    is_multirun = bool(MULTIRUN_FLAGS & set(arguments))
    arguments = [_quote_argument(argument, is_multirun) for argument in arguments]
    if not is_multirun:
        return arguments
    overrides = [argument for argument in arguments if "=" in argument and not argument.startswith("-")]
    flags = [argument for argument in arguments if argument not in overrides]
    # Hydra parses with argparse, which needs the positional arguments to be adjacent.
    return [*overrides, f"swept=[{','.join(_swept_keys(overrides))}]", *flags]


def as_typed(argument: str) -> str:
    """Undo `prepare_arguments` for one argument, so that it can be shown in a suggested command."""
    key, value = setting_key(argument), argument.partition("=")[2]
    plain = value.replace("'", "") if value.startswith("[") else value[1:-1]
    unquoted = (
        f"{unescape_key(key).removesuffix('.*')}={plain}"  # kept only if quoting it again gives `argument`
    )
    return unquoted if _quote_argument(unquoted, is_multirun=False) == argument else argument


def resume_advice() -> str:
    """Return the sentence that tells the user how to resume the current command."""
    if "train.restart=true" in (argument.lstrip("+").lower() for argument in sys.argv):
        return "To resume, run the same command without train.restart=true."
    return "Run the same command to resume."


def _swept_keys(overrides: list[str]) -> list[str]:
    """Return the keys that vary, or none if the command gives each job its own run_dir."""
    parsed = OverridesParser.create().parse_overrides(overrides)
    swept = [override.key_or_group for override in parsed if override.is_sweep_override()]
    interpolates_run_dir = any(setting_key(text) == "run_dir" and "${" in text for text in overrides)
    return [] if "run_dir" in swept or interpolates_run_dir else swept


def _quote_argument(argument: str, is_multirun: bool) -> str:
    key, value = setting_key(argument), argument.partition("=")[2]
    is_list = value.startswith("[") and value.endswith("]") and not (is_multirun and "],[" in value)
    if by_column := _BY_COLUMN.fullmatch(key):  # below, Hydra's ++ adds an undeclared key
        group = by_column[1] or by_column[3]
        column = by_column[2] or "*"  # a bare `missing` is for every column
        quoted = _quote_list(value) if is_list and "missing" in group else _quote_value(value, is_multirun)
        return f"++{group}.{escape_key(column)}={quoted}"
    if key == "train.prompt" and not _HYDRA_TEXTS.fullmatch(value):  # its commas and ${ are only text
        return f"{key}={_single_quoted(value.replace('${', _ESCAPED_INTERPOLATION))}"
    lists_policy_file = key.endswith(".policies") and ".py:" in value and value.count("[") == 1
    if is_list and (key in _LABEL_KEYS or lists_policy_file):
        return f"{key}={_quote_list(value)}"
    if key in (*_TEXT_KEYS, *_LABEL_KEYS) and "=" in argument:
        return f"{key}={_quote_value(value, is_multirun)}"
    return argument


def _quote_value(value: str, is_multirun: bool) -> str:
    is_quoted = len(value) > 1 and value[0] == value[-1] and value[0] in "'\""
    may_be_sweep = is_multirun and "," in value
    if is_quoted or value == "null" or (may_be_sweep and not Path(value).exists()):
        return value
    if "${" in value and Path(value).exists():  # part of a file's name, and not an interpolation
        value = value.replace("${", _ESCAPED_INTERPOLATION)
    return _single_quoted(value)


def _quote_list(value: str) -> str:
    """Quote each item of `[a,b]`, unless the user has used quotes."""
    if "'" in value or '"' in value:
        return value
    items = [item.strip() for item in value[1:-1].split(",")]
    return f"[{','.join(_single_quoted(item) for item in items if item)}]"


def _single_quoted(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()
