"""The hardware that a run used, as its result records it. This needs no torch."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Hardware:
    """`device` is torch's word for the kind, such as cuda, and `name` is the maker's."""

    device: str
    processes: int
    precision: str
    name: str

    def __str__(self) -> str:
        processes = f"{self.processes} process{'es' * (self.processes > 1)}"
        return f"{self.device} ({self.name}), {processes}, {self.precision}"
