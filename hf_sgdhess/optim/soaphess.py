"""This project's extension of the paper: SOAP (Vyas et al., arXiv 2409.11321) on the corrected gradient."""

import logging
import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from hf_sgdhess.arithmetic.precision import IEEE_PRODUCTS
from hf_sgdhess.arithmetic.tensors import grouped, in_chunks, local_gradient
from hf_sgdhess.errors import UsageError
from hf_sgdhess.optim.adamhess import CorrectedAdam
from hf_sgdhess.optim.base import Group, parameters_of
from hf_sgdhess.optim.collectives import Coroutine, run_together
from hf_sgdhess.optim.eigenbases import Blocks, Eigenbases
from hf_sgdhess.optim.factored import factored_step_
from hf_sgdhess.optim.matrix_layout import (
    is_added_entry,
    is_factored,
    is_rotated,
    log_summary,
    new_rotation_state,
    placed,
)
from hf_sgdhess.optim.stack import Stack, unstacked
from hf_sgdhess.optim.validation import (
    Betas,
    Count,
    LearningRate,
    NotNegative,
    OptionalNotNegative,
    PositiveCount,
)

logger = logging.getLogger(__name__)

EARLY_STEPS = 20
_STARTING_STEPS = 3  # after a warm-up's step of zero, LoRA's A has its first gradient in the third
_COVARIANCE_DECAY = 0.97
_SAMPLES_PER_REFRESH = 2
# A stack closes at this many entries. A CPU wants it in its cache, and a GPU wants few launches.
_STACK_ON_CPU = 2**20
_STACK = 2**24
_STACKS_OF_A_LARGE_MODEL = 16
_MAX_BASES_TOGETHER = 2**22  # entries. It bounds the temporaries of a refresh


class SOAPHess(CorrectedAdam):
    """`AdamHess` in the eigenbases of each weight matrix's gradient covariances.

    With U the corrected gradient as a matrix, T its rotation on both sides, and T* the rotation back:

        M = β₁ M + (1 − β₁) T(U),   V = β₂ V + (1 − β₂) T(U)²
        x = x − lr · (T*[((1 − γ) M̂ + γ T(U)) / (√V̂ + eps)] + weight_decay · x)

    A short side is rotated by a whole basis. A long one has only its `rank` leading directions rotated, so time and
    state are linear in the number of weights. Where both sides are long, most of V is kept as one number for each row
    and column, which halves the state. Vectors and wide token embeddings get plain `AdamHess`.

    Args:
        params: The parameters, or groups of them.
        lr: The learning rate. The best is usually 1 to 2 times AdamW's.
        betas: The decay rates β₁ and β₂ of the two moments.
        eps: Added to the denominator.
        weight_decay: Decoupled, as in AdamW.
        correction: γ, the weight of the Hessian-vector product. 0 turns it off, and None means the default.
        refresh_interval: The steps between updates of the bases, which also follow each of the first 20 steps.
        max_side: The longest side of a matrix that gets a whole basis.
        rank: The number of leading directions of any other side. With 0, such a side is not rotated.
        hvp: How U is computed. "lookahead" works with `loss.backward()`. "exact" and "extrapolate" need
            `optimizer.backward`, and step along M̂ alone.
        fast_rules: Whether `hvp="exact"` uses this package's second derivatives in place of PyTorch's.

    Attributes:
        compact_state: Set it to False before the first step to keep all of V, and to rotate wide token embeddings.
            A loaded state keeps its own layout, but `torch.distributed.checkpoint` loads only into the same one.

    >>> import torch
    >>> x = torch.ones(2, 2, requires_grad=True)
    >>> optimizer = SOAPHess([x], lr=0.1)
    >>> x.square().sum().backward()
    >>> optimizer.step()
    >>> x.detach()
    tensor([[0.9000, 0.9000],
            [0.9000, 0.9000]])
    """

    algorithm = "soaphess"
    compact_state = True
    _takes_complex = False
    _has_reported = _was_given_matrices = False

    def __init__(
        self,
        params: ParamsT,
        lr: LearningRate,
        betas: Betas = (0.95, 0.99),
        eps: NotNegative = 1e-8,
        weight_decay: NotNegative = 0,
        *,
        correction: OptionalNotNegative = 0.3,
        refresh_interval: PositiveCount = 10,
        max_side: Count = 256,
        rank: Count = 16,
        hvp: str = "lookahead",
        fast_rules: bool = True,
    ) -> None:
        correction = 0.3 if correction is None else correction
        options = {
            "lr": lr,
            "betas": betas,
            "eps": eps,
            "weight_decay": weight_decay,
            "correction": correction,
            "refresh_interval": refresh_interval,
            "max_side": max_side,
            "rank": rank,
        }
        super().__init__(params, options, hvp, fast_rules)

    def _update(self) -> None:
        if self._was_given_matrices and not any(param.ndim > 1 for param in parameters_of(self)):
            raise UsageError(
                "The weight matrices that soaphess was given have been replaced by flat vectors, as DeepSpeed does, "
                "and cannot be preconditioned. Use DDP or FSDP2, or for DeepSpeed one of this package's trainers."
            )
        stacks = []
        for group, params in self._count_step():
            self._update_elementwise(group, [param for param in params if not is_rotated(self.state[param])])
            stacks += [(group, stack) for stack in self._stacks(params)]
        with IEEE_PRODUCTS:  # Adam's scaling magnifies any rounding in directions with almost no gradient
            run_together(self._update_stack(group, stack) for group, stack in stacks)
            # After the step, so that no gradient chooses the basis in which it is itself measured.
            _refresh([(group, stack) for group, stack in stacks if stack.step % _interval(group, stack) == 0])
        if not self._has_reported:
            self._has_reported = True
            log_summary(self.state)

    def _stacks(self, params: list[Tensor]) -> Iterator[Stack]:
        """The rotated parameters, in stacks that share each operation."""

        def kind(param: Tensor) -> tuple[object, ...]:
            shapes = frozenset((name, getattr(value, "shape", None)) for name, value in self.state[param].items())
            return param.shape, shapes, getattr(param, "device_mesh", None), getattr(param, "placements", None)

        share = sum(param.numel() for param in params) // _STACKS_OF_A_LARGE_MODEL
        entries = _STACK_ON_CPU if params[0].is_cpu else max(_STACK, share)
        for alike in grouped([param for param in params if is_rotated(self.state[param])], kind):
            for chunk in in_chunks(alike, entries):
                yield Stack(chunk, [self.state[param] for param in chunk])

    def _update_stack(self, group: Group, stack: Stack) -> Coroutine[None]:
        """Update matrices of one shape. Keeping the moments in the rotated frame saves one rotation in three."""
        bases = Eigenbases(stack)
        gradients = [local_gradient(param) for param in stack.params]
        if stack.step <= _STARTING_STEPS:
            yield from bases.start(gradients)
        stride = math.ceil(_interval(group, stack) / _SAMPLES_PER_REFRESH)
        decay = _COVARIANCE_DECAY**stride if stack.step % stride == 0 else None
        blocks = yield from bases.rotate(stack.copied(gradients), decay)
        factor = self._quickest_factor(group, stack.params)
        options = group | {"lr": float(group["lr"]) / factor}
        blocks |= self._adam_steps(options, stack, blocks)
        if is_factored(stack.states[0]):
            yield from factored_step_(blocks[""], stack, options, self._share_of_gradient(group))
        steps = yield from bases.rotate_back(blocks)
        self._take_steps(group, stack.params, unstacked(steps, like=stack.entries("exp_avg")), factor)

    def _adam_steps(self, group: Group, stack: Stack, gradients: Blocks) -> Blocks:
        """Return the steps of the blocks that have a second moment for each entry."""
        steps = {}
        targets, values, means, squares = [], [], [], []
        for key, block in gradients.items():
            if key + "exp_avg_sq" in stack:
                steps[key] = torch.zeros_like(block, memory_format=torch.contiguous_format)
                like = stack.entries(key + "exp_avg")
                means += like
                squares += stack.entries(key + "exp_avg_sq")
                targets += unstacked(steps[key], like)
                values += unstacked(block.contiguous(), like)
        self._adam_(group, stack.step, targets, values, means, squares)
        return steps

    def _new_state(self, param: Tensor, group: Group) -> dict[str, Any]:
        rotation = new_rotation_state(param, group["max_side"], group["rank"], self.compact_state)
        state = super()._new_state(param, group) | rotation
        if is_factored(state):
            del state["exp_avg_sq"]
        return state

    def _sharded(self, param: Tensor, name: str, tensor: Tensor) -> Tensor:
        return placed(param, name, tensor) if is_added_entry(name) else super()._sharded(param, name, tensor)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "compact_state": self.compact_state}

    def add_param_group(self, param_group: Group) -> None:
        super().add_param_group(param_group)
        self._was_given_matrices |= any(param.ndim > 1 for param in param_group["params"])

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(state_dict)
        for name in ("max_side", "rank"):  # they decide what the state holds
            loaded = {group[name] for group in self.param_groups}
            if self.defaults[name] not in loaded:
                self.defaults[name] = self.param_groups[0][name]  # for groups that are added later
                logger.warning("Continuing with %s=%s, to match the loaded state.", name, self.defaults[name])


def _interval(group: Group, stack: Stack) -> int:
    return 1 if stack.step <= EARLY_STEPS else int(group["refresh_interval"])


def _refresh(stacks: list[tuple[Group, Stack]]) -> None:
    """Refresh the bases. Those of several stacks go together, to share their collectives and factorizations."""
    together = []
    entries = 0
    for group, stack in stacks:
        together.append(Eigenbases(stack).refresh(group["betas"]))
        entries += sum(value.numel() for state in stack.states for name, value in state.items() if "basis" in name)
        if entries >= _MAX_BASES_TOGETHER or stack is stacks[-1][1]:
            run_together(together)
            together = []
            entries = 0
