"""This project's extension of the paper: SOAP (Vyas et al., arXiv 2409.11321) on the corrected gradient."""

import logging
import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.optim.optimizer import ParamsT

from hf_sgdhess.arithmetic.precision import IEEE_PRODUCTS
from hf_sgdhess.arithmetic.tensors import global_norm, grouped, in_chunks, local_gradient, whole
from hf_sgdhess.curvature.method import PendingStep
from hf_sgdhess.errors import UsageError
from hf_sgdhess.optim.adamhess import AdamHess, Group
from hf_sgdhess.optim.base import CorrectedOptimizer, parameters_of
from hf_sgdhess.optim.collectives import Coroutine, run_together
from hf_sgdhess.optim.eigenbases import Eigenbases, unstacked
from hf_sgdhess.optim.matrix_layout import SIDES, MatrixLayout, block_prefixes, is_rotated, new_rotation_state

logger = logging.getLogger(__name__)

EARLY_STEPS = 20
_STARTING_STEPS = 3  # after a warm-up's step of zero, LoRA's A has its first gradient in the third
_COVARIANCE_DECAY = 0.97
_SAMPLES_PER_REFRESH = 2
_MAX_STACK = 2**24  # entries. It bounds the temporaries
_MAX_STACKED_ON_CPU = 2**18  # a larger matrix goes alone, and so stays in the cache


class SOAPHess(AdamHess):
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
    _added_in_format_2 = {"lookahead": False, "rank": 0}
    _has_reported = _was_given_matrices = False

    def __init__(
        self,
        params: ParamsT,
        lr: float,
        betas: tuple[float, float] = (0.95, 0.99),
        eps: float = 1e-8,
        weight_decay: float = 0,
        *,
        correction: float | None = 0.3,
        refresh_interval: int = 10,
        max_side: int = 256,
        rank: int = 16,
        hvp: str = "lookahead",
        fast_rules: bool = True,
    ) -> None:
        adam = {"lr": lr, "betas": betas, "eps": eps, "weight_decay": weight_decay}
        own = {"correction": 0.3 if correction is None else correction}
        rotation = {"refresh_interval": refresh_interval, "max_side": max_side, "rank": rank}
        CorrectedOptimizer.__init__(self, params, {**adam, **own, **rotation}, hvp, fast_rules)

    def add_param_group(self, param_group: Group) -> None:
        super().add_param_group(param_group)
        self._was_given_matrices |= any(param.ndim > 1 for param in self.param_groups[-1]["params"])

    def _update(self, pending: PendingStep | None) -> None:
        if self._was_given_matrices and not any(param.ndim > 1 for param in parameters_of(self)):
            raise UsageError(
                "The weight matrices that soaphess was given have been replaced by flat vectors, as DeepSpeed does, "
                "and cannot be preconditioned. Use DDP or FSDP2."
            )
        coroutines = []
        for group, params in self._count_step():
            self._update_unrotated(group, [param for param in params if not is_rotated(self.state[param])])
            coroutines += [self._update_stack(group, stack) for stack in self._stacks(params)]
        with IEEE_PRODUCTS:  # Adam's scaling magnifies any rounding in directions with almost no gradient
            run_together(coroutines)
        if not self._has_reported:
            self._has_reported = True
            _log_summary(self.state)

    def _stacks(self, params: list[Tensor]) -> Iterator[list[Tensor]]:
        """The rotated parameters, in lists that share each matrix product."""

        def kind(param: Tensor) -> tuple[object, ...]:
            shapes = tuple((name, value.shape) for name, value in self.state[param].items() if "basis" in name)
            return param.shape, shapes, getattr(param, "device_mesh", None), getattr(param, "placements", None)

        for alike in grouped([param for param in params if is_rotated(self.state[param])], kind):
            goes_alone = alike[0].is_cpu and alike[0].numel() > _MAX_STACKED_ON_CPU
            yield from in_chunks(alike, 1 if goes_alone else _MAX_STACK)

    def _update_stack(self, group: Group, params: list[Tensor]) -> Coroutine[None]:
        """Update matrices of one shape. Keeping the moments in the rotated frame saves one rotation in three."""
        states = [self.state[param] for param in params]
        count, bases = states[0]["step"], Eigenbases(states, MatrixLayout.of(params[0], states[0]))
        gradients = bases.stacked([local_gradient(param) for param in params])
        if count <= _STARTING_STEPS:
            yield from bases.start(gradients)
        interval = 1 if count <= EARLY_STEPS else group["refresh_interval"]
        stride = math.ceil(interval / _SAMPLES_PER_REFRESH)
        if count % stride == 0:
            yield from bases.observe(gradients, _COVARIANCE_DECAY**stride)

        blocks = {key: block.contiguous() for key, block in (yield from bases.rotate(gradients)).items()}
        del gradients
        means, squares, values = [], [], []
        for key, block in blocks.items():
            means += bases.moments(key + "exp_avg")
            squares += bases.moments(key + "exp_avg_sq")
            values += unstacked(block, like=means[-len(params) :])
        factor = self._adam_(group, count, means, squares, values)
        steps = yield from bases.rotate_back(blocks)
        self._take_steps(group, params, unstacked(steps, like=means[: len(params)]), factor)
        del blocks, values, steps

        # After the step, so that no gradient chooses the basis in which it is itself measured.
        if count % interval == 0:
            # Without leading directions, Householder's QR keeps the rounding of the runs that format 1 stored.
            yield from bases.refresh(householder=not group["rank"])

    def _new_state(self, param: Tensor, group: Group) -> dict[str, Any]:
        return super()._new_state(param, group) | new_rotation_state(param, group["max_side"], group["rank"])

    @torch.no_grad()
    def step_diagnostics(self) -> dict[str, float]:
        states = filter(None, map(self.state.get, self._trainable()))
        momenta = [state[prefix + "exp_avg"] for state in states for prefix in block_prefixes(state)]
        return {"momentum_norm": float(global_norm(momenta))}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if state_dict["param_groups"][0].get("format_version") == 1:
            state_dict = state_dict | {"state": {key: _from_format_1(old) for key, old in state_dict["state"].items()}}
        super().load_state_dict(state_dict)

    def adopt_layout(self, saved_groups: Sequence[Group]) -> None:
        super().adopt_layout(saved_groups)
        layouts = [{key: self._migrated(saved)[key] for key in ("max_side", "rank")} for saved in saved_groups]
        unused = [key for key in layouts[0] if all(layout[key] != self.defaults[key] for layout in layouts)]
        if other := [f"{key}={layouts[0][key]}" for key in unused]:
            logger.warning("Continuing with %s, to match the loaded state.", " and ".join(other))
        for group, layout in zip(self.param_groups, layouts, strict=False):
            group.update(layout)
        if all(layout == layouts[0] for layout in layouts):
            self.defaults.update(layouts[0])  # for groups that are added later

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for options in (self.defaults, *self.param_groups):
            options.setdefault("rank", 0)  # an optimizer that was pickled before the option existed


def _from_format_1(state: dict[str, Any]) -> dict[str, Any]:
    """Gather the bases, which format 1 shards, and drop the entries that torch.distributed.checkpoint added."""
    bases = [f"{side}_{name}" for side in SIDES for name in ("basis", "covariance")]
    others = {name: value for name, value in state.items() if not name.startswith(tuple(SIDES))}
    return others | {name: whole(state[name]) for name in bases if name in state}


def _log_summary(states: dict[Tensor, dict[str, Any]]) -> None:
    """Log how much of the model is preconditioned, and what that takes."""
    if dist.is_available() and dist.is_initialized() and dist.get_rank() > 0:
        return
    states = {param: state for param, state in states.items() if state}
    weights = max(1, sum(param.numel() for param in states))
    rotated = sum(param.numel() for param, state in states.items() if is_rotated(state))
    tensors = [value for state in states.values() for value in state.values() if isinstance(value, Tensor)]
    advice = ""
    if any(param.ndim > 1 and param.numel() > 1 and not is_rotated(state) for param, state in states.items()):
        advice = " Matrices with no side within max_side are left out: set rank above 0 to include them."
    elif not rotated:
        advice = " No parameter is a matrix, so this is adamhess. If FSDP1 or ZeRO flattened them, use FSDP2."
    logger.log(
        logging.WARNING if advice else logging.INFO,
        "soaphess preconditions %.1f%% of %s trained weights. Its state is %.1f MiB: %.2f values a weight, where "
        "AdamW has 2.%s",
        100 * rotated / weights,
        f"{weights:,}",
        sum(tensor.numel() * tensor.element_size() for tensor in tensors) / 2**20,
        sum(tensor.numel() for tensor in tensors) / weights,
        advice,
    )
