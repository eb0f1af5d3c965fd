"""SOAPHess on parameters of every kind of shape, whole or divided among ranks, with given gradients."""

import math

import torch
import torch.distributed as dist
from torch import nn
from torch.profiler import profile

from hf_sgdhess import SOAPHess
from hf_sgdhess.arithmetic.tensors import whole

# Whole bases and leading directions on each side; LoRA's factors; one row, so an empty shard; experts; a vector.
SHAPES = [(5, 5), (5, 11), (11, 5), (11, 9), (11, 9), (2, 41), (41, 2), (1, 9), (3, 7, 5), (7,)]
SHAPES += [(67, 65), (67, 65), (3, 65, 67)]  # with factored second moments
SHAPES.append(WITH_UNUSED_ROWS := (13, 10))
STEPS = 32


def messages_of(run):
    """The name of each collective, and the entries that this rank hands to it."""
    with profile(record_shapes=True) as recording:
        run()
    events = recording.profiler.kineto_results.events()  # `events()` would take seconds to build their tree
    calls = sorted(
        (event for event in events if event.name().startswith(("gloo:", "nccl:"))), key=lambda e: e.start_ns()
    )
    return [(event.name().partition(":")[2], sum(map(math.prod, event.shapes()[:1]))) for event in calls]


def divided(tensor, dim):
    from torch.distributed.tensor import DeviceMesh, Shard, distribute_tensor

    if dim is None:
        return tensor
    mesh = DeviceMesh.from_group(dist.group.WORLD, "cuda" if dist.get_backend() == "nccl" else "cpu")
    return distribute_tensor(tensor, mesh, [Shard(min(dim, tensor.ndim - 1))], src_data_rank=None)


class Run:
    """`dim` is the axis along which the parameters are divided, or None."""

    def __init__(self, shapes, dim):
        self.dim, self.random = dim, torch.Generator().manual_seed(0)
        self.params = [nn.Parameter(divided(torch.ones(shape, dtype=torch.float64), dim)) for shape in shapes]
        groups = [{"params": [param]} for param in self.params]  # as a learning rate for each layer makes them
        self.optimizer = SOAPHess(groups, 0.01, weight_decay=0.1, max_side=5, rank=2)

    def step(self):
        for param in self.params:
            gradient = torch.randn(param.shape, generator=self.random, dtype=torch.float64)
            if param.shape == WITH_UNUSED_ROWS:
                gradient[::2] = gradient[:, 3:] = 0
            param.grad = divided(gradient, self.dim)
        self.optimizer.step()

    def messages_of_a_step(self):
        return messages_of(self.step)


def trained(dim):
    run = Run(SHAPES, dim)
    for _ in range(STEPS):
        run.step()
    weights = torch.cat([whole(param).detach().flatten().cpu() for param in run.params])
    return weights, run.optimizer.step_diagnostics()["momentum_norm"]


def messages(shapes):
    """Those of a step with a refresh, and of an ordinary one."""
    run = Run(shapes, 0)
    refresh = run.messages_of_a_step()
    for state in run.optimizer.state.values():
        state["step"] = 100
    return refresh, run.messages_of_a_step()
