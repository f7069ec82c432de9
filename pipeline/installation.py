"""What is installed: our version, our command, and the packages that some stages need."""

import shlex
import shutil
import sys
import sysconfig
from importlib import metadata
from importlib.util import find_spec
from pathlib import Path

from queueing.errors import InputError, install_command

MODEL_PACKAGES = ("torch", "transformers", "accelerate", "datasets", "huggingface_hub")  # full install only


def version() -> str:
    """Return the installed version of pcmu."""
    try:
        return metadata.version("pcmu")
    except metadata.PackageNotFoundError:
        return "(not installed)"


def command(*arguments: str) -> str:
    """Return a pcmu command line that the user can paste, even if this environment is not on PATH."""
    script = Path(sysconfig.get_path("scripts"), "pcmu")
    if not script.exists():
        return shlex.join([sys.executable, "-m", "pipeline", *arguments])
    on_path = shutil.which("pcmu")
    return shlex.join(["pcmu" if on_path and script.samefile(on_path) else str(script), *arguments])


def require_lora_extra() -> None:
    """Raise `InputError` unless the package for low-rank adaptation is installed."""
    if not find_spec("peft"):
        raise InputError(f"train.lora.rank needs an extra. Run:\n{install_command('lora')}")


def require_full_install() -> None:
    """Raise `InputError` unless the packages for training and scoring are installed."""
    if missing := [name for name in MODEL_PACKAGES if not find_spec(name)]:
        raise InputError(
            f"Work on a model needs the full install, and {missing[0]} is missing. Give its scores with "
            f"scores=FILE, or run:\n{install_command()}"
        )
