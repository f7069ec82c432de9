"""This process's place in a distributed launch, without loading torch for a single one."""

import os


def is_distributed() -> bool:
    return int(os.environ.get("WORLD_SIZE", 1)) > 1


def is_main_process() -> bool:
    return not is_distributed() or int(os.environ.get("RANK", 0)) == 0


def wait_for_everyone() -> None:
    if is_distributed():
        from train.model import make_accelerator

        make_accelerator().wait_for_everyone()


def leave_together() -> None:
    """Close the process group, so that the main process can go on alone."""
    if is_distributed():
        import torch.distributed

        wait_for_everyone()
        torch.distributed.destroy_process_group()
        os.environ["WORLD_SIZE"] = "1"
