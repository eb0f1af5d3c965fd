"""Tensors that say they are on the mock device, and live in the host's memory.

The Python backend has no allocator. So a CPU buffer is exported through DLPack, gets another device in its header, and
is imported again.
"""

import ctypes

import torch

KIND = "mock"
_DLPACK_EXTENSION_DEVICE = 12
_CPU_KERNELS = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)


class _DLTensorStart(ctypes.Structure):
    _fields_ = [("data", ctypes.c_void_p), ("device_type", ctypes.c_int32), ("device_id", ctypes.c_int32)]


_open_capsule = ctypes.PYFUNCTYPE(ctypes.POINTER(_DLTensorStart), ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


def is_mock(value):
    return isinstance(value, torch.Tensor) and value.device.type == KIND


def as_on_cpu(op, *args, **kwargs):
    """Run the CPU's kernel of an operation that reads no data, on the mock tensors themselves."""
    return op.redispatch(_CPU_KERNELS, *args, **kwargs)


def pointed_at(tensor, storage, offset, size, stride):
    return as_on_cpu(torch.ops.aten.set_.source_Storage_storage_offset, tensor, storage, offset, size, stride)


def allocated(size, stride, dtype, device):
    span = 1 + sum(step * (length - 1) for length, step in zip(size, stride, strict=True))
    capsule = torch._C._to_dlpack(torch.empty(max(span, 1), dtype=dtype, device="cpu"))
    header = _open_capsule(capsule, b"dltensor").contents
    header.device_type = _DLPACK_EXTENSION_DEVICE
    header.device_id = torch.device(device).index or 0
    flat = torch._C._from_dlpack(capsule)
    return pointed_at(flat, flat.untyped_storage(), 0, size, stride)


def host_view(tensor):
    """A CPU tensor on the same memory."""
    storage = tensor.untyped_storage()
    shared = torch._C._construct_storage_from_data_pointer(storage.data_ptr(), torch.device("cpu"), storage.nbytes())
    view = torch.empty(0, dtype=tensor.dtype, device="cpu")
    return pointed_at(view, shared, tensor.storage_offset(), tensor.shape, tensor.stride())


def uploaded(host, device):
    tensor = allocated(host.shape, host.stride(), host.dtype, device)
    host_view(tensor).copy_(host)
    return tensor


def copied_storage(storage, device):
    copy = allocated([storage.nbytes()], [1], torch.uint8, device).untyped_storage()
    ctypes.memmove(copy.data_ptr(), storage.data_ptr(), storage.nbytes())
    return copy
