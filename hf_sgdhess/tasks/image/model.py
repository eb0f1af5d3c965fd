"""Builds or loads the image classifier, and fits a pretrained one to the data's classes and image size."""

import math
from copy import deepcopy
from dataclasses import replace
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from transformers import AutoModelForImageClassification, PreTrainedConfig

from hf_sgdhess.data.image.labels import positions_among
from hf_sgdhess.errors import UsageError, abridged
from hf_sgdhess.tasks.adapters import LoraArguments, base_name, require_peft, with_lora
from hf_sgdhess.tasks.image.transforms import ImageCollator
from hf_sgdhess.tasks.models import ModelArguments, explaining_bad_architecture
from hf_sgdhess.tasks.pretrained import LoadedModel, Pretrained, layers_of
from hf_sgdhess.utils.modules import batch_norms

_NEW_ROW_STD = 0.02
_MOST_EXTRA_TOKENS = 8  # class, distillation and register tokens, whose positions come before the patches'


def class_names(config: PreTrainedConfig) -> list[str]:
    return [config.id2label[index] for index in range(config.num_labels)]


def build_config(args: ModelArguments, pretrained: Pretrained | None, names: list[str]) -> PreTrainedConfig:
    if len(names) < 2:
        raise UsageError(f"Classification needs at least two classes, and the training data has only {names}.")
    own = None if pretrained is None else pretrained.config
    return args.build_config("cifar_resnet", own, **_classes(names), problem_type="single_label_classification")


def new_classifier(args: ModelArguments, config: PreTrainedConfig, image_size: int) -> LoadedModel:
    if hasattr(config, "image_size"):
        config.image_size = image_size
    with explaining_bad_architecture():
        options = {"trust_remote_code": args.trust_remote_code, **args.model_options}
        return LoadedModel(AutoModelForImageClassification.from_config(config, **options))


def trained_classifier(pretrained: Pretrained, config: PreTrainedConfig | None = None) -> LoadedModel:
    """The model as it was saved, for scoring."""
    if pretrained.config.problem_type == "regression":
        raise UsageError(f"{pretrained.name} predicts numbers, not classes. To make it a classifier, use train-image.")
    loaded = pretrained.load(AutoModelForImageClassification, _with_saved_classes(pretrained, config))
    pretrained.require_complete(loaded)
    return loaded


def classifier_to_train(
    pretrained: Pretrained, config: PreTrainedConfig, lora: LoraArguments, collator: ImageCollator
) -> LoadedModel:
    """The pretrained weights in a model with `config`'s classes, which takes the collator's images."""
    saved_config = _with_saved_classes(pretrained, config)
    if hasattr(pretrained.config, "image_size"):
        saved_config.image_size = pretrained.config.image_size
    saved = pretrained.load(AutoModelForImageClassification, saved_config, trainable=True)
    head = _head_parameters(pretrained, config)
    if hasattr(config, "image_size") and _failure_on(saved.model, collator) is not None:
        config.image_size = collator.size[0]
    rows = positions_among(class_names(config), class_names(saved_config))
    rows = [None] * len(rows) if head & saved.random else rows

    loaded, changed = _converted(pretrained, saved, config, head, rows)
    pretrained.warn_of_random_weights(loaded.random - head)
    if pretrained.adapter is not None and (unsaved := (changed | loaded.random) - pretrained.adapter.weights.keys()):
        raise UsageError(
            f"These classes or this image size change {layers_of(unsaved)}, which the adapter {pretrained.name} does "
            f"not hold. Start a new adapter on its base model, {pretrained.base.model_name_or_path}."
        )
    if pretrained.adapter is None and lora.lora_r:
        whole, revision = head | changed | loaded.random, pretrained.base.model_revision
        loaded.model = with_lora(loaded.model, lora, trained_whole=whole, revision=revision)
    kept = sum(row is not None for row in rows)
    loaded.remarks.append(f"with its own head for {kept} of the {len(rows)} classes" if kept else "with a new head")
    if pretrained.config.problem_type in ("multi_label_classification", "regression"):
        loaded.remarks.append("now for single-label classification")
    return loaded


def smallest_batch(model: Any, collator: ImageCollator) -> int:
    """Return the smallest batch that can be trained on: 2 if a BatchNorm layer sees one value per image, else 1."""
    values = [math.inf]
    norms = batch_norms(model).values()
    hooks = [norm.register_forward_pre_hook(lambda _, inputs: values.append(inputs[0][0, 0].numel())) for norm in norms]
    failure = _failure_on(model, collator)
    for hook in hooks:
        hook.remove()
    if failure is not None:
        width, height = collator.size
        raise UsageError(
            f"The model cannot take images of {width}×{height}: {abridged(failure)} "
            "Check --image_size and --image_processor_name."
        ) from failure
    return 2 if min(values) == 1 else 1


def _failure_on(model: Any, collator: ImageCollator) -> Exception | None:
    was_training, pixels = model.training, collator.blank().to(model.device, model.dtype)
    try:
        with torch.no_grad(), torch.random.fork_rng([]):
            model.eval()(pixel_values=pixels)
    except (ValueError, RuntimeError, AssertionError) as error:
        return error
    finally:
        model.train(was_training)
    return None


def _classes(names: list[str]) -> dict[str, Any]:
    return {"id2label": dict(enumerate(names)), "label2id": {name: index for index, name in enumerate(names)}}


def _with_saved_classes(pretrained: Pretrained, config: PreTrainedConfig | None) -> PreTrainedConfig:
    """Copy `config` with the saved head's classes. For an adapter from elsewhere, only their number may be known."""
    config, names = deepcopy(config or pretrained.config), class_names(pretrained.config)
    if pretrained.adapter is not None:
        for name in _head_parameters(pretrained, config) & pretrained.adapter.weights.keys():
            if (count := len(pretrained.adapter.weights[name])) != len(names):
                names = [f"LABEL_{index}" for index in range(count)]
    config.update({**_classes(names or ["LABEL_0"]), "problem_type": pretrained.config.problem_type})
    return config


def _head_parameters(pretrained: Pretrained, config: PreTrainedConfig) -> set[str]:
    """Return the names of the parameters whose shape depends on the number of classes."""
    shapes = []
    for count in (2, 3):
        (probe := deepcopy(config)).update(_classes(list(map(str, range(count)))))
        with torch.device("meta"), explaining_bad_architecture():
            options = {"trust_remote_code": pretrained.source.trust_remote_code}
            model = AutoModelForImageClassification.from_config(probe, **options)
        shapes.append({name: param.shape for name, param in model.named_parameters()})
    return {name for name, shape in shapes[0].items() if shape != shapes[1][name]}


@torch.no_grad()
def _converted(
    pretrained: Pretrained, saved: LoadedModel, config: PreTrainedConfig, head: set[str], rows: list[int | None]
) -> tuple[LoadedModel, set[str]]:
    """A model of `config` with the weights of `saved`, and the names of those that had to change."""
    model = pretrained.load_base(AutoModelForImageClassification, config).model
    if pretrained.adapter is not None:
        model = require_peft("An adapter").get_peft_model(model, saved.model.active_peft_config)
    old_weights, changed, random = saved.model.state_dict(), set(), set(saved.random)
    for key, new in model.state_dict().items():
        name, old = base_name(key), old_weights.get(key)
        if name in head:
            new.normal_(std=_NEW_ROW_STD) if new.ndim > 1 else new.zero_()
            for index, row in enumerate(rows):
                new[index] = new[index] if row is None else old[row]
        elif old is not None and (fitted := old if old.shape == new.shape else _resampled(old, new)) is not None:
            new.copy_(fitted)
        else:
            random.add(name)
        if old is None or not torch.equal(old, new):
            changed.add(name)
    return replace(saved, model=model, random=random), changed


def _resampled(old: Tensor, new: Tensor) -> Tensor | None:
    """Position embeddings of shape [1, tokens, width] for another square of patches. None for any other weight."""
    for extra in range(_MOST_EXTRA_TOKENS + 1) if old.ndim == 3 and old.shape[::2] == new.shape[::2] else ():
        before, after = (math.sqrt(max(tensor.shape[1] - extra, 2)) for tensor in (old, new))
        if before.is_integer() and after.is_integer():
            grid = old[:, extra:].mT.unflatten(2, (int(before), int(before)))
            resized = F.interpolate(grid.float(), (int(after), int(after)), mode="bicubic").flatten(2).mT
            return torch.cat([old[:, :extra], resized.to(old.dtype)], dim=1)
    return None
