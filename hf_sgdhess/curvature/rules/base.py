"""What a rule provides, and the two autograd nodes that put it in the graph.

For y = f(x) with incoming gradient g, the first node's backward is Jᵀg. The second node is the derivative of that
along a tangent a: it returns J a for g, and the Hessian of ⟨g, f(x)⟩ times a for x.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from hf_sgdhess.arithmetic.tensors import working_dtype
from hf_sgdhess.errors import UsageError

# One entry for each input of an operation: a tensor, or None where it is absent, unwanted or zero.
Operands = Sequence[Any]


@dataclass
class Phase:
    """Tells the nodes of one graph which backward pass is running. CUDA runs them in another thread."""

    inner: bool = False
    weight_gradients: bool = True


class Rule(ABC):
    """An operation with hand-written first and second derivatives. Instances hold its constant arguments."""

    # Inputs whose gradient is costly, and is left out of the inner pass when nothing reads its value.
    weights: ClassVar[tuple[int, ...]] = ()

    @abstractmethod
    def plain(self, *inputs: Any) -> Tensor:
        """The operation in PyTorch's own terms, without side effects."""

    def forward(self, *inputs: Any) -> Operands:
        """Return the output, then any by-products that the derivatives need."""
        return (self.plain(*inputs),)

    @abstractmethod
    def gradient(self, grad: Tensor, saved: Operands, wanted: Sequence[bool]) -> Operands:
        """Return Jᵀg for each input, then any by-products. `saved` is the inputs, then the by-products so far."""

    @abstractmethod
    def curvature(self, grad: Tensor, saved: Operands, tangents: Operands, wanted: Sequence[bool]) -> Operands:
        """Return J a, then the second-order term of each input. `wanted` has the same order."""


@dataclass(frozen=True)
class BoundRule:
    """A rule bound to its inputs. `sources` are those inputs before autocast, if it cast them."""

    rule: Rule
    inputs: Operands
    sources: Operands | None = None

    def __call__(self, phase: Phase) -> Tensor:
        sources = self.sources or self.inputs
        leaves = [i for i in self.rule.weights if sources[i] is not None and sources[i].is_leaf]
        return _Operation.apply(self.rule, phase, leaves, *self.inputs)


# Takes the arguments of a torch function. It returns None to leave the call to PyTorch.
Matcher = Callable[..., Callable[[Phase], Tensor] | None]


def autocast(*tensors: Tensor | None) -> Operands:
    """Cast the operands of a matrix product as autocast would, so that a rule sees one dtype in every pass."""
    device = next(t for t in tensors if t is not None).device.type
    if not torch.is_autocast_enabled(device):
        return tensors
    dtype = torch.get_autocast_dtype(device)
    return [t.to(dtype) if t is not None and t.is_floating_point() and t.dtype != torch.float64 else t for t in tensors]


def widen(tensor: Any) -> Any:
    """Raise half precision to float32. None stays None."""
    return tensor if tensor is None else tensor.to(working_dtype(tensor))


def _unshared(tensor: Any) -> Any:
    """Drop a view's link to its base. Autograd neither accumulates into a view nor lets a model overwrite one."""
    return tensor.detach() if tensor is not None and tensor._is_view() else tensor


class _Operation(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, rule: Rule, phase: Phase, leaves: list[int], *inputs: Any) -> Tensor:
        with torch._C._DisableAutocast():
            output, *extras = rule.forward(*inputs)
        ctx.rule, ctx.phase, ctx.leaves = rule, phase, leaves
        ctx.save_for_backward(*inputs, *extras)
        ctx.set_materialize_grads(False)
        return _unshared(output)

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None) -> Any:
        wanted = ctx.needs_input_grad[3:]
        if grad is None:
            return (None,) * len(ctx.needs_input_grad)
        saved = ctx.saved_tensors  # May recompute a checkpoint, which has to happen with the rules on.
        count = len(wanted)
        grads: Operands
        with torch._C.DisableTorchFunction(), torch._C._DisableAutocast():
            if not torch.is_grad_enabled():
                grads = [_unshared(g) for g in ctx.rule.gradient(grad, saved, wanted)]
            elif ctx.phase.inner:
                skipped = () if ctx.phase.weight_gradients else ctx.leaves
                extras = [t.detach() if t is not None and t.requires_grad else t for t in saved[count:]]
                grads = _Gradient.apply(ctx.rule, wanted, skipped, grad, *saved[:count], *extras)
            else:
                grads = _plain_gradient(ctx.rule, grad, saved[:count], wanted)
        return None, None, None, *(g if want else None for g, want in zip(grads, wanted, strict=False))


def _plain_gradient(rule: Rule, grad: Tensor, inputs: Operands, wanted: Sequence[bool]) -> Operands:
    """A gradient that the model takes itself, for a penalty, becomes part of the loss and needs a third derivative."""
    # Aliases keep the partial derivatives apart when one input is, or depends on, another.
    aliases = [t.view_as(t) if want else t for t, want in zip(inputs, wanted, strict=True)]
    targets = [t for t, want in zip(aliases, wanted, strict=True) if want]
    grads = iter(torch.autograd.grad(rule.plain(*aliases), targets, grad, create_graph=True))
    return [next(grads) if want else None for want in wanted]


class _Gradient(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, rule: Rule, wanted: Sequence[bool], skipped: Sequence[int], grad: Tensor, *saved: Any) -> Any:
        results = rule.gradient(grad, saved, [want and i not in skipped for i, want in enumerate(wanted)])
        grads = [g if want else None for g, want in zip(results, wanted, strict=False)]
        for i in skipped:
            if wanted[i]:
                # Only the place in the graph matters: the tangent of the weight arrives through it.
                grads[i] = saved[i].new_zeros(()).expand_as(saved[i])
        ctx.rule = rule
        ctx.save_for_backward(grad, *saved, *results[len(wanted) :])
        ctx.set_materialize_grads(False)
        return tuple(grads)

    @staticmethod
    def backward(ctx: Any, *tangents: Tensor | None) -> Any:
        if torch.is_grad_enabled():
            raise UsageError("The second-order rules have no third derivative. Set fast_rules=False.")
        terms: list[Tensor | None] = [None] * len(ctx.needs_input_grad)
        if any(t is not None for t in tangents):
            grad, *saved = ctx.saved_tensors
            wanted = ctx.needs_input_grad[3 : 4 + len(tangents)]
            with torch._C.DisableTorchFunction(), torch._C._DisableAutocast():
                results = [_unshared(t) for t in ctx.rule.curvature(grad, saved, tangents, wanted)]
            terms[3 : 4 + len(tangents)] = [t if want else None for t, want in zip(results, wanted, strict=True)]
        return tuple(terms)
