"""Records the operations that reach PyTorch's kernels."""

from collections import Counter

from torch.utils._python_dispatch import TorchDispatchMode


class Dispatches(TorchDispatchMode):
    """Views aside."""

    def __init__(self):
        super().__init__()
        self.counts, self.product_dtypes = Counter(), set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if not func.is_view:
            self.counts[name := func.__name__.partition(".")[0]] += 1
            if name in ("mm", "bmm", "baddbmm_"):
                self.product_dtypes.add(args[0].dtype)
        return func(*args, **(kwargs or {}))
