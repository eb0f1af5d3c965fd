"""Arithmetic on lists of tensors. A factor may stay on the device, so nothing here waits for the host."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from hf_sgdhess.errors import UsageError

Factor = float | Tensor
_WIDER = {torch.float16: torch.float32, torch.bfloat16: torch.float32, torch.complex32: torch.complex64}


def is_zero(factor: Factor) -> bool:
    """Whether the factor is known to be zero without reading it from the device."""
    return not isinstance(factor, Tensor) and factor == 0


def is_sharded(tensor: Tensor) -> bool:
    """Whether this is a DTensor, asked without importing that slow module."""
    return hasattr(tensor, "device_mesh")


def local_part(tensor: Tensor) -> Tensor:
    """This rank's shard of a DTensor, or an ordinary tensor itself."""
    return tensor.to_local() if hasattr(tensor, "to_local") else tensor


def whole(tensor: Tensor) -> Tensor:
    """A DTensor gathered from all ranks, or an ordinary tensor itself."""
    return tensor.full_tensor() if hasattr(tensor, "full_tensor") else tensor


def gradients_of(params: Sequence[Tensor]) -> list[Tensor]:
    return [param.grad for param in params if param.grad is not None]


def versions_of(tensors: Sequence[Tensor]) -> list[tuple[int, int]]:
    """Return what changes when one of the tensors is replaced or written to."""
    return [(id(tensor), tensor._version) for tensor in tensors]


def refuse_sparse(grads: Sequence[Tensor]) -> None:
    if any(grad.is_sparse for grad in grads):
        raise UsageError("Sparse gradients are not supported. Build embeddings with sparse=False.")


def local_gradient(param: Any) -> Tensor:
    """The part of the gradient that belongs to this rank's shard of the parameter."""
    if is_sharded(param) and param.grad.placements != param.placements:
        return param.grad.redistribute(placements=param.placements).to_local()
    return local_part(param.grad)


def sharded_like(param: Any, tensor: Tensor, dim: int | None = None) -> Tensor:
    """Divide a tensor that every rank holds whole, as `param` is divided or else along `dim`. Nothing is sent."""
    from torch.distributed.tensor import Shard, distribute_tensor

    places = [place if dim is None or place.is_replicate() else Shard(dim) for place in param.placements]
    # That moves it to the mesh's device, where an offloaded parameter is not.
    return distribute_tensor(tensor, param.device_mesh, places, src_data_rank=None).to(param.device)


def shard_of(tensor: Tensor, param: Any) -> Tensor:
    """This rank's part of a tensor that has the shape of the whole parameter."""
    return local_part(sharded_like(param, tensor)) if is_sharded(param) else tensor


def working_dtype(tensor: Tensor) -> torch.dtype:
    """Return the type for state and sums: the tensor's own, but at least float32."""
    return _WIDER.get(tensor.dtype, tensor.dtype)  # torch.promote_types would go through the dispatcher


def zeros_for(param: Tensor) -> Tensor:
    return torch.zeros_like(param, dtype=working_dtype(param))


def widened(tensors: Iterable[Tensor]) -> list[Tensor]:
    return [tensor.to(working_dtype(tensor)) for tensor in tensors]


def wide_copies(tensors: Sequence[Tensor]) -> list[Tensor]:
    """Copy to at least float32, with two kernels in all. The tensors must share their type and device."""
    if len(tensors) == 1:
        return [tensors[0].to(working_dtype(tensors[0]), memory_format=torch.contiguous_format, copy=True)]
    flat = torch.cat([tensor.flatten() for tensor in tensors]).to(working_dtype(tensors[0]))
    pieces = flat.split([tensor.numel() for tensor in tensors])
    return [piece.view(tensor.shape) for piece, tensor in zip(pieces, tensors, strict=True)]


def wide_together(tensors: Sequence[Tensor]) -> list[Tensor]:
    """The tensors themselves if they have at least float32, and otherwise `wide_copies`."""
    return list(tensors) if tensors[0].dtype == working_dtype(tensors[0]) else wide_copies(tensors)


def grouped(tensors: Iterable[Tensor], key: Callable[[Tensor], Hashable]) -> list[list[Tensor]]:
    """The tensors in lists that agree in `key`, in the order in which they came."""
    lists: dict[Hashable, list[Tensor]] = {}
    for tensor in tensors:
        lists.setdefault(key(tensor), []).append(tensor)
    return list(lists.values())


def as_real(tensors: Iterable[Tensor]) -> list[Tensor]:
    """View each complex number as two real ones, in the same memory."""
    return [torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor for tensor in tensors]


def in_chunks(tensors: Sequence[Tensor], elements: int = 2**20) -> Iterator[list[Tensor]]:
    """Yield lists of about `elements` entries: enough to share a kernel, few enough to keep temporaries small."""
    chunk, size = [], 0
    for tensor in tensors:
        chunk.append(tensor)
        if (size := size + tensor.numel()) >= elements:
            yield chunk
            chunk, size = [], 0
    if chunk:
        yield chunk


def in_cache_sized_parts(*lists: list[Tensor], elements: int = 2**19) -> Iterator[list[list[Tensor]]]:
    """Matching parts of lists of matching tensors, for a run of elementwise operations.

    On a CPU a large tensor goes in slices, since it would leave the cache between two operations, and a temporary of
    its size would have to be mapped afresh. All others stay together.
    """
    together = []
    for tensors in zip(*lists, strict=True):
        if tensors[0].is_cpu and tensors[0].numel() > 2 * elements:
            rows = max(1, elements * len(tensors[0]) // tensors[0].numel())
            for slices in zip(*(tensor.split(rows) for tensor in tensors), strict=True):
                yield [[part] for part in slices]
        else:
            together.append(tensors)
    if together:
        yield [list(tensors) for tensors in zip(*together, strict=True)]


def scaled(tensors: Sequence[Tensor], factor: Factor) -> list[Tensor]:
    if isinstance(factor, Tensor) and not _all_on(tensors, factor.device):
        return [tensor * factor.to(tensor.device) for tensor in tensors]
    return list(torch._foreach_mul(list(tensors), factor)) if tensors else []


def scale_(tensors: Sequence[Tensor], factor: Factor) -> None:
    if isinstance(factor, Tensor) and not _all_on(tensors, factor.device):
        for tensor in tensors:
            tensor.mul_(factor.to(tensor.device))
    elif tensors:
        torch._foreach_mul_(list(tensors), factor)


def copy_(targets: Sequence[Tensor], tensors: Sequence[Tensor]) -> None:
    """Copy shard by shard, since DTensor has no rule for this kernel."""
    torch._foreach_copy_([local_part(target) for target in targets], [local_part(tensor) for tensor in tensors])


def add_scaled_(targets: Sequence[Tensor], tensors: Sequence[Tensor], factor: Factor) -> None:
    if not targets:
        return
    if isinstance(factor, Tensor):
        torch._foreach_add_(list(targets), scaled(tensors, factor))
    else:
        torch._foreach_add_(list(targets), list(tensors), alpha=factor)


def on_the_host(*tensors: Tensor | None) -> list[Tensor | None]:
    """Copy small tensors to the CPU, and wait for the device only once. None stays None."""
    given = [tensor for tensor in tensors if tensor is not None]
    if not given:
        return list(tensors)
    joined = torch.cat([tensor.flatten().to(given[0].device) for tensor in given]).cpu()
    pieces = iter(joined.split([tensor.numel() for tensor in given]))
    return [None if tensor is None else next(pieces).view(tensor.shape) for tensor in tensors]


@torch.no_grad()
def global_norm(tensors: Sequence[Tensor]) -> Tensor:
    """The Euclidean norm of all tensors joined, over all shards."""
    if not tensors:
        return torch.zeros(())
    alike = grouped(tensors, lambda tensor: getattr(tensor, "device_mesh", None))
    norms = [whole(_joined_norm(_norms_of_parts(part))) for part in alike]
    return norms[0] if len(norms) == 1 else _joined_norm(norms)


def _norms_of_parts(tensors: Sequence[Tensor]) -> list[Tensor]:
    """Return norms in the working type, without widened copies. A CPU casts before it sums, so it gets slices."""
    norms: list[Tensor] = []
    for alike in grouped(tensors, lambda tensor: (tensor.dtype, tensor.device)):
        if (dtype := working_dtype(alike[0])) == alike[0].dtype:
            norms += torch._foreach_norm(alike)
        elif is_sharded(alike[0]):
            norms += [torch.linalg.vector_norm(tensor.to(dtype)) for tensor in alike]
        else:
            for (parts,) in in_cache_sized_parts(alike, elements=2**16):
                norms += torch._foreach_norm(parts, dtype=dtype)
    return norms


def _joined_norm(norms: Sequence[Tensor]) -> Tensor:
    device = norms[0].device
    return torch.linalg.vector_norm(torch.stack([norm if norm.device == device else norm.to(device) for norm in norms]))


def _all_on(tensors: Sequence[Tensor], device: torch.device) -> bool:
    return all(tensor.device == device for tensor in tensors)
