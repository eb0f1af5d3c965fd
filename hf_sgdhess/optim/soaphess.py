"""This project's extension of the paper: SOAP (Vyas et al., arXiv 2409.11321) on the corrected gradient."""

import logging
import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from hf_sgdhess.arithmetic.precision import IEEE_PRODUCTS
from hf_sgdhess.arithmetic.tensors import grouped, in_chunks, local_gradient, scale_
from hf_sgdhess.arithmetic.weights import Weights, is_rounded
from hf_sgdhess.errors import UsageError
from hf_sgdhess.optim.adamhess import CorrectedAdam
from hf_sgdhess.optim.base import Group, parameters_of
from hf_sgdhess.optim.collectives import Coroutine, run_together
from hf_sgdhess.optim.eigenbases import Blocks, Eigenbases, unstacked
from hf_sgdhess.optim.matrix_layout import SIDES, MatrixLayout, is_rotated, log_summary, new_rotation_state, placed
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
_MAX_STACK, _MAX_BASES_TOGETHER = 2**24, 2**22  # entries. They bound the temporaries
_MAX_STACKED, _MAX_STACKED_ON_CPU = 2**21, 2**18  # a larger matrix goes alone, since stacking copies it


class SOAPHess(CorrectedAdam):
    """`AdamHess` in the eigenbases of each weight matrix's gradient covariances.

    With U the corrected gradient as a matrix, T its rotation on both sides, and T* the rotation back:

        M = β₁ M + (1 − β₁) T(U),   V = β₂ V + (1 − β₂) T(U)²
        x = x − lr · (T*[((1 − γ) M̂ + γ T(U)) / (√V̂ + eps)] + weight_decay · x)

    A short side is rotated by a whole basis. A long one has only its `rank` leading directions rotated, so time and
    state are linear in the number of weights. Vectors get plain `AdamHess`.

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
            self._refresh(
                [stack for group, stack in stacks if self.state[stack[0]]["step"] % self._interval(group, stack) == 0]
            )
        if not self._has_reported:
            self._has_reported = True
            log_summary(self.state)

    def _stacks(self, params: list[Tensor]) -> Iterator[list[Tensor]]:
        """The rotated parameters, in lists that share each matrix product."""

        def kind(param: Tensor) -> tuple[object, ...]:
            shapes = tuple((name, value.shape) for name, value in self.state[param].items() if "basis" in name)
            return param.shape, shapes, getattr(param, "device_mesh", None), getattr(param, "placements", None)

        for alike in grouped([param for param in params if is_rotated(self.state[param])], kind):
            goes_alone = alike[0].numel() > (_MAX_STACKED_ON_CPU if alike[0].is_cpu else _MAX_STACKED)
            yield from in_chunks(alike, 1 if goes_alone else _MAX_STACK)

    def _update_stack(self, group: Group, params: list[Tensor]) -> Coroutine[None]:
        """Update matrices of one shape. Keeping the moments in the rotated frame saves one rotation in three."""
        count, bases = self.state[params[0]]["step"], self._bases(params)
        gradients = bases.stacked([local_gradient(param) for param in params])
        if count <= _STARTING_STEPS:
            yield from bases.start(gradients)
        stride = math.ceil(self._interval(group, params) / _SAMPLES_PER_REFRESH)
        if count % stride == 0:
            yield from bases.observe(gradients, _COVARIANCE_DECAY**stride)
        blocks = yield from bases.rotate(gradients, may_overwrite=len(params) > 1 or is_rounded(params[0]))
        del gradients

        steps = {
            key: torch.zeros_like(block, memory_format=torch.contiguous_format) for key, block in blocks.items() if key
        }
        self._adam_on_blocks_(group, count, bases, steps, blocks)
        is_dense = params[0].is_contiguous() and self.state[params[0]].get("remainder", params[0]).is_contiguous()
        if len(params) == 1 and is_dense and not (bases.has_whole_basis or self._keeps_steps(params)):
            with Weights(self.state).changing(params) as weights:  # a large matrix, whose step needs no buffer
                steps[""], decay = bases.stacked(weights), float(group["weight_decay"])
                before = yield from bases.coordinates(steps[""])
                scale_(list(before.values()), 1 - float(group["lr"]) * decay)
                self._adam_on_blocks_(group, count, bases, {"": steps[""]}, blocks, decay)
                yield from bases.rotate_back(steps, before)
        else:
            steps[""] = torch.zeros_like(blocks[""], memory_format=torch.contiguous_format)
            self._adam_on_blocks_(group, count, bases, {"": steps[""]}, blocks)
            del blocks
            rotated_back = yield from bases.rotate_back(steps)
            self._take_steps(group, params, unstacked(rotated_back, like=bases.moments("exp_avg")))

    def _adam_on_blocks_(
        self, group: Group, count: int, bases: Eigenbases, targets: Blocks, gradients: Blocks, weight_decay: float = 0
    ) -> None:
        steps, values, means, squares = [], [], [], []
        for key, target in targets.items():
            means += (own := bases.moments(key + "exp_avg"))
            squares += bases.moments(key + "exp_avg_sq")
            steps += unstacked(target, like=own)
            values += unstacked(gradients[key].contiguous(), like=own)
        if targets:
            self._adam_(group, count, steps, values, means, squares, weight_decay)

    def _refresh(self, stacks: list[list[Tensor]]) -> None:
        """Refresh the bases. Those of several stacks go together, to share their collectives and factorizations."""
        together, entries = [], 0
        for params in stacks:
            together.append(self._bases(params).refresh())
            entries += len(params) * sum(
                value.numel() for name, value in self.state[params[0]].items() if "basis" in name
            )
            if entries >= _MAX_BASES_TOGETHER or params is stacks[-1]:
                run_together(together)
                together, entries = [], 0

    def _interval(self, group: Group, params: list[Tensor]) -> int:
        return 1 if self.state[params[0]]["step"] <= EARLY_STEPS else int(group["refresh_interval"])

    def _bases(self, params: list[Tensor]) -> Eigenbases:
        states = [self.state[param] for param in params]
        return Eigenbases(states, MatrixLayout.of(params[0], states[0]))

    def _new_state(self, param: Tensor, group: Group) -> dict[str, Any]:
        return super()._new_state(param, group) | new_rotation_state(param, group["max_side"], group["rank"])

    def _sharded(self, param: Tensor, name: str, tensor: Tensor) -> Tensor:
        return placed(param, name, tensor) if name.startswith(tuple(SIDES)) else super()._sharded(param, name, tensor)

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
