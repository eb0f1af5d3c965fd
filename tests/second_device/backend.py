"""The devices "mock:0" and "mock:1". They compute with the CPU's kernels, and are as strict as CUDA.

They refuse tensors of two devices in one operation and unequal strides in a fused optimizer, and they note each time
that the host would wait. `install` changes torch for good, so only a process of its own may call it.
"""

import os
import traceback
from functools import partial

import torch
from torch import Tensor
from torch.utils import backend_registration
from torch.utils._pytree import tree_leaves, tree_map

from tests.second_device.memory import (
    KIND,
    allocated,
    as_on_cpu,
    copied_storage,
    host_view,
    is_mock,
    pointed_at,
    uploaded,
)

waits = []  # the line of code behind each read-back and each blocking upload
mixups = []  # an exception inside a backward pass would abort the process, so these are only noted there
_libraries = []

_WITH_A_RESULT_FOR_THE_HOST = ("_local_scalar_dense", "nonzero", "equal", "masked_select", "_unique2", "bincount")
_WITH_INDICES = ("index", "index_put_", "_index_put_impl_")
_WITH_A_VALUE = ("fill_", "masked_fill_", "where", *_WITH_INDICES)
_IN_16_BITS = ("linear", "matmul", "mm", "bmm", "addmm", "baddbmm", "conv2d", "scaled_dot_product_attention")
_IN_32_BITS = ("layer_norm", "nll_loss", "cross_entropy_loss")


def _note_wait():
    outside = [frame for frame in traceback.extract_stack() if "/torch/" not in frame.filename]
    frame = next((frame for frame in reversed(outside) if frame.filename != __file__), None)
    waits.append("a backward pass" if frame is None else f"{frame.filename}:{frame.lineno}")


def _device_of(op, args, kwargs):
    """Return the operation's one device. As on CUDA, indices and 0-D operands may stay on the CPU."""
    name = op.overloadpacket.__name__
    exempt = [index for index in args[1] if index is not None and index.is_cpu] if name in _WITH_INDICES else []
    values = tree_leaves((args, kwargs))
    tensors = [value for value in values if isinstance(value, Tensor)]
    if torch.Tag.pointwise in op.tags or name in _WITH_A_VALUE:
        exempt += [tensor for tensor in tensors[name.endswith("_") :] if tensor.is_cpu and tensor.ndim == 0]
    devices = {tensor.device for tensor in tensors if not any(tensor is other for other in exempt)}
    devices |= {torch.device(value.type, value.index or 0) for value in values if isinstance(value, torch.device)}
    if len(devices) > 1:
        mixups.append(f"{op} got tensors on {sorted(map(str, devices))}")
    if name == "_fused_adamw_":
        for tensors in zip(*args[:4], strict=True):
            steps = {tuple(step for step, size in zip(x.stride(), x.shape, strict=True) if size > 1) for x in tensors}
            if len(steps) > 1 or len({tensor.dtype for tensor in tensors}) > 1:
                mixups.append(f"{op} got tensors of different layouts or types")
    if mixups and torch._C._current_graph_task_id() == -1:
        raise RuntimeError(mixups.pop(0))
    return min(devices, key=lambda device: device.type != KIND)


def _for_the_cpu(value):
    if isinstance(value, torch.device):
        return torch.device("cpu")
    return host_view(value) if is_mock(value) else value


def _compute(op, *args, **kwargs):
    device = _device_of(op, args, kwargs)
    name = op.overloadpacket.__name__
    if name in _WITH_A_RESULT_FOR_THE_HOST:
        _note_wait()
    if name == "index" and any(is_mock(index) and index.dtype == torch.bool for index in args[1]):
        _note_wait()
    args = list(args)
    for position, (value, spec) in enumerate(zip(args, op._schema.arguments, strict=False)):
        is_unwrapped = isinstance(value, int | float) and isinstance(spec.type, torch.TensorType)
        if is_unwrapped and not torch._C._should_allow_numbers_as_tensors(name):
            args[position] = torch.tensor(value, device="cpu")
    outputs = [spec.name for spec in op._schema.arguments if spec.is_out and spec.name in kwargs]
    empty = {key: torch.empty(0, dtype=kwargs[key].dtype, device="cpu") for key in outputs if not kwargs[key].numel()}
    cpu_args = tree_map(_for_the_cpu, args)
    cpu_kwargs = tree_map(_for_the_cpu, kwargs) | empty
    result = op(*cpu_args, **cpu_kwargs)
    for key, filled in empty.items():
        host_view(_resize(kwargs[key], filled.shape)).copy_(filled)
    pairs = zip(tree_leaves((cpu_args, cpu_kwargs)), tree_leaves((args, kwargs)), strict=True)
    written = {id(view): original for view, original in pairs}

    def for_the_device(value):
        if not isinstance(value, Tensor):
            return value
        return written[id(value)] if id(value) in written else uploaded(value, device)

    return tree_map(for_the_device, result)


def _empty_strided(size, stride, dtype=None, device=None, **_):
    return allocated(size, stride, dtype or torch.get_default_dtype(), device)


def _empty(size, dtype=None, device=None, memory_format=None, **_):
    stride = torch.empty(size, device="meta", memory_format=memory_format).stride()
    return _empty_strided(size, stride, dtype, device)


def _resize(tensor, size, memory_format=None):
    if tensor.shape == torch.Size(size):
        return tensor
    new = _empty(size, tensor.dtype, tensor.device, memory_format)
    is_large_enough = new.numel() <= tensor.numel()
    holder = tensor if is_large_enough else new
    return pointed_at(tensor, holder.untyped_storage(), holder.storage_offset(), size, new.stride())


def _copy(source, target, non_blocking=False):
    if not isinstance(source, Tensor):
        source = torch.tensor(source, dtype=target.dtype, device="cpu")
    if is_mock(source) != is_mock(target) and not non_blocking and target.numel():
        _note_wait()
    _for_the_cpu(target).copy_(_for_the_cpu(source))
    return target


def _autocast(op, keeps_32_bits, *args, **kwargs):
    dtype = torch.float32 if keeps_32_bits else torch.get_autocast_dtype(KIND)
    eligible = (torch.float16, torch.bfloat16, torch.float32)
    with torch._C._DisableAutocast():
        return op(*(x.to(dtype) if is_mock(x) and x.dtype in eligible else x for x in args), **kwargs)


def _register_kernels():
    aten = torch.library.Library("aten", "IMPL")
    everything = torch.library.Library("_", "IMPL")
    _libraries.extend([aten, everything])  # their kernels last as long as they do
    kernels = {}
    for qualified in torch._C._dispatch_get_all_op_names():
        namespace, _, name = qualified.partition("::")
        has_kernel = namespace == "aten" and torch._C._dispatch_has_kernel_for_dispatch_key(qualified, "CPU")
        if has_kernel or qualified in ("aten::convolution", "aten::convolution_backward"):
            base, _, overload = name.partition(".")
            op = getattr(getattr(torch.ops.aten, base), overload or "default")
            kernels[name] = partial(as_on_cpu if op.is_view or base in ("set_", "is_set_to") else _compute, op)
    kernels |= {
        "empty.memory_format": _empty,
        "empty_strided": _empty_strided,
        "resize_": _resize,
        "_copy_from": _copy,
        "set_.source_Storage": lambda x, storage: pointed_at(x, storage, 0, [storage.nbytes() // x.itemsize], [1]),
        "_fused_sdp_choice": lambda *_, **__: int(torch.nn.attention.SDPBackend.MATH),
    }
    for name, kernel in kernels.items():
        aten.impl(name, kernel, "PrivateUse1")
    everything.fallback(torch.library.fallthrough_kernel, "AutocastPrivateUse1")
    for name in (*_IN_16_BITS, *_IN_32_BITS):
        cast = partial(_autocast, getattr(torch.ops.aten, name).default, name in _IN_32_BITS)
        aten.impl(name, cast, "AutocastPrivateUse1")


def install():
    module = backend_registration._DummyBackendModule()
    # Random numbers come from the CPU's generator, whose state is saved anyway.
    module.get_rng_state = lambda device=None: torch.get_rng_state()
    module.set_rng_state = lambda state, device=None: None
    module.get_amp_supported_dtype = lambda: [torch.float16, torch.bfloat16]
    backend_registration._setup_privateuseone_for_python_backend(KIND, module)
    _register_kernels()
    os.environ["ACCELERATE_TORCH_DEVICE"] = f"{KIND}:0"
    torch.autograd.set_multithreading_enabled(False)  # the engine knows of one such device only
    torch.__future__.set_swap_module_params_on_conversion(True)  # so that `to` keeps tied weights, as on CUDA
    # All of these would ask the allocator.
    torch._C._accelerator_isAllocatorInitialized = lambda: False
    torch._C._accelerator_synchronizeDevice = lambda *_: None
    Tensor.pin_memory = lambda tensor, *_, **__: tensor
    clone = torch.UntypedStorage.clone
    torch.UntypedStorage.clone = lambda own: copied_storage(own, own.device) if own.device.type == KIND else clone(own)
    torch.serialization.register_package(
        0, lambda _: None, lambda stored, place: copied_storage(stored, place) if place.startswith(KIND) else None
    )
