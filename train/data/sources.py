"""Where comments come from."""

from dataclasses import dataclass, field
from pathlib import Path

from queueing.errors import InputError, require_choice
from queueing.system.labels import as_labels
from train.data.comments import Comments, read_comments
from train.data.demo import generate_comments
from train.data.download import FILE, FOLDER, SOURCES, ensure_civilcomments
from train.data.wilds_loader import load_with_wilds


@dataclass(frozen=True)
class DataSource:
    name: str = "civilcomments"
    root: str = "data"
    path: str | None = None
    loader: str = "builtin"
    download: bool = True
    subset: int | None = None
    columns: dict[str, str] = field(default_factory=dict)
    positive: list[str] | None = None

    def __post_init__(self) -> None:
        require_choice("data", self.name, ("civilcomments", "demo", "file"))
        require_choice("data.loader", self.loader, ("builtin", "wilds"))
        if self.name == "file" and not self.path:
            raise InputError("data=file needs the file: add data.path=comments.csv")
        if self.name != "file" and self.path:
            raise InputError("data.path is read only with data=file. Add data=file")
        if self.name != "file" and self.positive:
            raise InputError("data.positive is for your own comments. Add data=file and data.path=FILE")

    @property
    def file(self) -> Path | None:
        if self.name == "demo":
            return None
        return Path(self.path).expanduser() if self.path else Path(self.root).expanduser() / FOLDER / FILE

    def load(self) -> Comments:
        if self.name == "demo":
            comments = generate_comments()
        elif self.path:
            comments = read_comments(self.path, self.columns, as_labels(self.positive))
        else:
            root = Path(self.root).expanduser()
            path = ensure_civilcomments(root, SOURCES if self.download else ())
            comments = load_with_wilds(root) if self.loader == "wilds" else read_comments(path, self.columns)
        return comments if self.subset is None else comments.subset(self.subset)
