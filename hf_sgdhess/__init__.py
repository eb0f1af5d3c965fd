"""SGDHess: momentum corrected by a Hessian-vector product. The names in `__all__` are the public interface."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from hf_sgdhess.errors import DivergenceError, UsageError

if TYPE_CHECKING:
    from hf_sgdhess.compare.from_trainer import compare_optimizers
    from hf_sgdhess.curvature.checks.self_check import check_hvp
    from hf_sgdhess.optim.adamhess import AdamHess
    from hf_sgdhess.optim.adaptive import AdaptiveSGDHess
    from hf_sgdhess.optim.auto.chooser import AutoLearningRate
    from hf_sgdhess.optim.normalized import NormalizedSGDHess
    from hf_sgdhess.optim.schedule import CubeRootSchedule
    from hf_sgdhess.optim.sgdhess import SGDHess
    from hf_sgdhess.optim.soaphess import SOAPHess
    from hf_sgdhess.tasks.image.resnet import CifarResNetConfig, CifarResNetForImageClassification
    from hf_sgdhess.trainer.arguments import Seq2SeqSGDHessTrainingArguments, SGDHessTrainingArguments
    from hf_sgdhess.trainer.mixin import Seq2SeqSGDHessTrainer, SGDHessMixin, SGDHessTrainer

__version__ = "0.3.0"

__all__ = [
    "AdamHess",
    "AdaptiveSGDHess",
    "AutoLearningRate",
    "CifarResNetConfig",
    "CifarResNetForImageClassification",
    "CubeRootSchedule",
    "DivergenceError",
    "NormalizedSGDHess",
    "SGDHess",
    "SGDHessMixin",
    "SGDHessTrainer",
    "SGDHessTrainingArguments",
    "SOAPHess",
    "Seq2SeqSGDHessTrainer",
    "Seq2SeqSGDHessTrainingArguments",
    "UsageError",
    "check_hvp",
    "compare_optimizers",
]

# Loaded on first use, so that an optimizer does not cost an import of transformers.
_HOMES = {
    "AdamHess": "optim.adamhess",
    "AdaptiveSGDHess": "optim.adaptive",
    "AutoLearningRate": "optim.auto.chooser",
    "CifarResNetConfig": "tasks.image.resnet",
    "CifarResNetForImageClassification": "tasks.image.resnet",
    "CubeRootSchedule": "optim.schedule",
    "NormalizedSGDHess": "optim.normalized",
    "SGDHess": "optim.sgdhess",
    "SGDHessMixin": "trainer.mixin",
    "SGDHessTrainer": "trainer.mixin",
    "SGDHessTrainingArguments": "trainer.arguments",
    "SOAPHess": "optim.soaphess",
    "Seq2SeqSGDHessTrainer": "trainer.mixin",
    "Seq2SeqSGDHessTrainingArguments": "trainer.arguments",
    "check_hvp": "curvature.checks.self_check",
    "compare_optimizers": "compare.from_trainer",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
