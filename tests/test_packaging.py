"""Files that repeat part of pyproject.toml must agree with it."""

import re
import tomllib
from pathlib import Path

import yaml

from pipeline.installation import MODEL_PACKAGES

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]


def test_the_light_install_lacks_only_what_a_model_needs():
    lines = (ROOT / "requirements-light.txt").read_text(encoding="utf-8").splitlines()
    light, full = {line for line in lines if not line.startswith("#")}, set(PROJECT["dependencies"])
    assert light < full
    assert {re.match(r"[\w-]+", line)[0].replace("-", "_") for line in full - light} == set(MODEL_PACKAGES)


def test_the_citation_names_this_version():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text(encoding="utf-8"))
    assert (citation["title"], citation["version"]) == (PROJECT["name"], PROJECT["version"])
