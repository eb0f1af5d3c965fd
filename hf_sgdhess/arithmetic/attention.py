"""Turns PyTorch's fused attention kernels off."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch

from hf_sgdhess.utils.shared_setting import SharedSetting


@contextmanager
def _only_math() -> Iterator[None]:
    """Not through `sdpa_kernel`, which in torch 2.16 must be left by the thread that entered it."""
    with ExitStack() as undo:
        for name in ("math", "flash", "mem_efficient", "cudnn"):  # these switches hold for the CPU too
            enable = getattr(torch.backends.cuda, f"enable_{name}_sdp")
            undo.callback(enable, getattr(torch.backends.cuda, f"{name}_sdp_enabled")())
            enable(name == "math")
        if hasattr(torch._C, "_set_sdp_use_overrideable"):  # the kernel of other devices, which has no public switch
            undo.callback(torch._C._set_sdp_use_overrideable, torch._C._get_overrideable_sdp_enabled())
            torch._C._set_sdp_use_overrideable(False)
        yield


# A setting of the whole process, since it must also reach TorchScript and the threads of DataParallel.
UNFUSED_ATTENTION = SharedSetting(_only_math)
