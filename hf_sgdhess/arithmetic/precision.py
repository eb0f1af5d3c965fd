"""The precision of matrix products. Autocast rounds them to 16 bits, and on a GPU so does TF32."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any

import torch

from hf_sgdhess.utils.shared_setting import SharedSetting

backends: Any = torch.backends  # its annotations lack these settings


@contextmanager
def _in_ieee(*settings: Any) -> Iterator[None]:
    reduced = [(each, each.fp32_precision) for each in settings if each.fp32_precision not in ("ieee", "none")]
    for setting, _ in reduced:
        setting.fp32_precision = "ieee"
    try:
        yield
    finally:
        for setting, precision in reduced:
            setting.fp32_precision = "none"  # it may have been inherited, and should then be so again
            if setting.fp32_precision != precision:
                setting.fp32_precision = precision


@contextmanager
def _convolutions_in_ieee() -> Iterator[None]:
    """cuDNN has an older switch too. `cudnn.flags`, which CTC models call, raises if the two disagree."""
    with ExitStack() as undo:
        if backends.cudnn.conv.fp32_precision == "tf32":
            undo.callback(setattr, backends.cudnn, "allow_tf32", True)
            backends.cudnn.allow_tf32 = False
        with _in_ieee(backends.cudnn, backends.cudnn.conv, backends.cudnn.rnn, backends.mkldnn.conv):
            yield


IEEE_PRODUCTS = SharedSetting(lambda: _in_ieee(backends.cuda.matmul, backends.mkldnn.matmul))
IEEE_CONVOLUTIONS = SharedSetting(_convolutions_in_ieee)


def cpu_has_bfloat16() -> bool:
    """Whether the CPU has bf16 matrix instructions. Emulated products are many times slower than float32's."""
    return torch.cpu._is_avx512_bf16_supported() or torch.cpu._is_amx_tile_supported()


def without_autocast() -> AbstractContextManager[None]:
    """Turn autocast off on every kind of device."""
    return torch._C._DisableAutocast()
