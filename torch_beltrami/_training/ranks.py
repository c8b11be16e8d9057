"""Training on several processes, as `torchrun` starts them."""

import atexit
import os
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, distributed, nn


class _Loss(nn.Module):
    """DDP must see the whole loss as one call, since some losses call parts of the model."""

    def __init__(self, model: nn.Module, loss: Callable[..., Tensor]) -> None:
        super().__init__()
        self.model, self.loss = model, loss

    def forward(self, *args: Any) -> Tensor:
        return self.loss(*args)


def _leave() -> None:
    if distributed.is_initialized():
        distributed.destroy_process_group()


class Ranks:
    """This process among the others. Alone, every method does nothing."""

    def __init__(self) -> None:
        self.rank, self.count = 0, 1
        started = int(os.environ.get("WORLD_SIZE", 1)) > 1 and "MASTER_ADDR" in os.environ
        if started and not distributed.is_initialized():
            distributed.init_process_group(
                "cpu:gloo,cuda:nccl" if torch.cuda.is_available() else "gloo"
            )
            atexit.register(_leave)
        if distributed.is_available() and distributed.is_initialized():
            self.rank, self.count = distributed.get_rank(), distributed.get_world_size()

    @property
    def leads(self) -> bool:
        """Whether this is the process that reports and writes."""
        return self.rank == 0

    def wait(self) -> None:
        if self.count > 1:
            distributed.barrier()

    def from_first(self, function: Callable[[], Any]) -> Any:
        """What the function gives on the first rank. If it raises there, all ranks do."""
        if self.count == 1:
            return function()
        outcome: list[Any] = [None]
        try:
            outcome[0] = function() if self.leads else None
        except Exception as error:
            outcome[0] = error
        distributed.broadcast_object_list(outcome)
        if isinstance(outcome[0], Exception):
            raise outcome[0]
        return outcome[0]

    def parallel(self, model: nn.Module, loss: Callable[..., Tensor]) -> Callable[..., Tensor]:
        """`loss`, with its gradients averaged over the ranks. All take the first one's weights."""
        if self.count == 1:
            return loss
        return nn.parallel.DistributedDataParallel(_Loss(model, loss), find_unused_parameters=True)

    def share(self, x: Tensor) -> Tensor:
        """This rank's items of a batch."""
        return x if self.count == 1 else x.tensor_split(self.count)[self.rank]

    def total(self, x: Tensor) -> Tensor:
        if self.count > 1:
            distributed.all_reduce(x := x.detach().clone())
        return x
