"""The manual's examples, each page from top to bottom in an empty folder."""

import doctest
import re
import shlex
from pathlib import Path

import hydra
import pytest
from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import OmegaConf

from pipeline.cli.arguments import prepare_arguments
from pipeline.settings import read_settings

ROOT = Path(__file__).parents[1]
PAGES = pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda p: p.name
)


def check_settings(arguments):
    """A multirun is checked with the first of its values."""
    given = [argument for argument in prepare_arguments(arguments) if "=" in argument]
    first = [
        f"{o.key_or_group}={next(iter(o.sweep_string_iterator()))}" if o.is_sweep_override() else o.input_line
        for o in OverridesParser.create().parse_overrides(given)
    ]
    with hydra.initialize_config_module("conf", version_base="1.3"):
        read_settings(OmegaConf.to_container(hydra.compose("config", first), resolve=True))


@pytest.mark.slow
@PAGES
def test_examples(cli, page):
    names = {"__name__": "example"}
    for kind, file, body in re.findall(r"^```(\w+) ?(\S*)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S):
        if file:
            Path(file).write_text(body, "utf-8")
        elif kind == "python":
            exec(body, names)
        elif kind == "py":  # it needs files that are not here
            compile(body, page.name, "exec")
        elif kind == "pycon":
            example, report = doctest.DocTestParser().get_doctest(body, names, page.name, None, 0), []
            doctest.DocTestRunner(verbose=False).run(example, out=report.append, clear_globs=False)
            assert not report, "".join(report)
            names = example.globs
        elif kind == "console":
            command, *expected = body.splitlines()
            output = cli(*shlex.split(command.removeprefix("$ pcmu ")), folder=None)
            assert [line for line in expected if line not in output] == [], output
        elif kind != "text":
            assert kind == "sh"
            for arguments in re.findall(r"(?:pcmu|scripts/run) (.*)", body.replace("\\\n", "")):
                check_settings(shlex.split(arguments, comments=True))


@PAGES
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        linked = page.parent / target if target else page
        assert linked.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text("utf-8").lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings]
