"""fp16 rounds small gradients to zero, so the loss is multiplied by as much as they can bear."""

from dataclasses import dataclass

# As in torch's GradScaler. That class skips a step that overflows, where we run the step again.
_FIRST_FACTOR = 2.0**16
_STEPS_TO_GROW = 2_000


@dataclass
class LossScale:
    factor: float = _FIRST_FACTOR
    steps_since_change: int = 0

    def shrink(self) -> bool:
        """Halve the factor after an overflow. False if it is already 1, and so not the cause."""
        if self.factor <= 1:
            return False
        self.factor, self.steps_since_change = self.factor / 2, 0
        return True

    def count_step(self) -> None:
        self.steps_since_change += 1
        if self.steps_since_change >= _STEPS_TO_GROW:
            self.factor, self.steps_since_change = self.factor * 2, 0
