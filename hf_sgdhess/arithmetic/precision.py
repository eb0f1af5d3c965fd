"""The precision of matrix products. Autocast rounds them to 16 bits, and on a GPU so does TF32."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from typing import Any

import torch

from hf_sgdhess.utils.overriding import overridden
from hf_sgdhess.utils.shared_setting import SharedSetting

backends: Any = torch.backends  # its annotations lack these settings


@contextmanager
def _in_ieee(*settings: Any) -> Iterator[None]:
    with ExitStack() as undo:
        for setting in settings:
            if setting.fp32_precision not in ("ieee", "none"):
                undo.callback(_put_back, setting, setting.fp32_precision)
                setting.fp32_precision = "ieee"
        yield


def _put_back(setting: Any, precision: str) -> None:
    setting.fp32_precision = "none"  # it may have been inherited, and should then be so again
    if setting.fp32_precision != precision:
        setting.fp32_precision = precision


@contextmanager
def _products_in_ieee() -> Iterator[None]:
    settings = (backends.cuda.matmul, backends.mkldnn.matmul)
    older = "highest"
    with suppress(RuntimeError):  # torch does not tell it while the newer settings disagree
        older = torch.get_float32_matmul_precision()
    with ExitStack() as undo:
        if older != "highest":  # this older switch must agree with the settings, and writes to both
            for setting in settings:
                undo.callback(_put_back, setting, setting.fp32_precision)
            undo.callback(torch.set_float32_matmul_precision, older)
            torch.set_float32_matmul_precision("highest")
        with _in_ieee(*settings):
            yield


@contextmanager
def _convolutions_in_ieee() -> Iterator[None]:
    """cuDNN's older switch cannot be set and put back: that would end the convolutions' inheriting for good.

    But `cudnn.flags`, which CTC models call, sets it, and raises if it disagrees. So here it only seems to be off.
    """
    with ExitStack() as undo:
        undo.callback(_put_back, backends.cudnn, backends.cudnn.fp32_precision)
        backends.cudnn.fp32_precision = "ieee"
        undo.enter_context(_in_ieee(backends.cudnn.conv, backends.cudnn.rnn, backends.mkldnn.conv))
        undo.enter_context(overridden(torch._C, "_get_cudnn_allow_tf32", lambda: False))
        undo.enter_context(overridden(torch._C, "_set_cudnn_allow_tf32", lambda _: None))
        undo.enter_context(overridden(vars(type(backends.cudnn))["allow_tf32"], "getter", lambda: False))
        yield


IEEE_PRODUCTS = SharedSetting(_products_in_ieee)
IEEE_CONVOLUTIONS = SharedSetting(_convolutions_in_ieee)


def cpu_has_bfloat16() -> bool:
    """Whether the CPU has bf16 matrix instructions. Emulated products are many times slower than float32's."""
    return torch.cpu._is_avx512_bf16_supported() or torch.cpu._is_amx_tile_supported()


def without_autocast() -> AbstractContextManager[None]:
    """Turn autocast off on every kind of device."""
    return torch._C._DisableAutocast()
