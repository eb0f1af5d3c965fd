"""The residual network of depth 6n + 2 for 32×32 images (He et al., 2016), with 1×1 projection shortcuts.

Saving copies this file beside the weights, for `trust_remote_code=True`. So it imports nothing from this package.
"""

import torch.nn.functional as F
from torch import Tensor, nn
from transformers import AutoConfig, AutoModelForImageClassification, PreTrainedConfig, PreTrainedModel
from transformers import initialization as init
from transformers.modeling_layers import GradientCheckpointingLayer
from transformers.modeling_outputs import ImageClassifierOutputWithNoAttention

FORMAT_VERSION = 1


class CifarResNetConfig(PreTrainedConfig):
    """The configuration of `CifarResNetForImageClassification`.

    Args:
        depth: The number of layers, 6n + 2. The paper uses 20 and 32.
        width: The channels of the first stage. The other two have twice and four times as many.
        num_channels: The channels of an image.
        format_version: The version of the saved model's format. Leave it as it is.
    """

    model_type = "cifar_resnet"

    depth: int = 20
    width: int = 16
    num_channels: int = 3
    format_version: int = FORMAT_VERSION


class _Block(GradientCheckpointingLayer):
    def __init__(self, inputs: int, outputs: int, stride: int) -> None:
        super().__init__()
        self.conv1 = nn.Conv2d(inputs, outputs, 3, stride, padding=1, bias=False)
        self.norm1 = nn.BatchNorm2d(outputs)
        self.conv2 = nn.Conv2d(outputs, outputs, 3, padding=1, bias=False)
        self.norm2 = nn.BatchNorm2d(outputs)
        self.shortcut: nn.Module = nn.Identity()
        if stride != 1:
            self.shortcut = nn.Sequential(nn.Conv2d(inputs, outputs, 1, stride, bias=False), nn.BatchNorm2d(outputs))

    def forward(self, features: Tensor) -> Tensor:
        hidden = F.relu(self.norm1(self.conv1(features)))
        return F.relu(self.norm2(self.conv2(hidden)) + self.shortcut(features))


class CifarResNetForImageClassification(PreTrainedModel):
    """The paper's ResNet for 32×32 images. Importing it registers it with `AutoModelForImageClassification`.

    Args:
        config: A `CifarResNetConfig`. Its `num_labels` is the number of classes.
    """

    config_class = CifarResNetConfig
    main_input_name = "pixel_values"
    supports_gradient_checkpointing = True
    _no_split_modules = ["_Block"]

    def __init__(self, config: CifarResNetConfig) -> None:
        if config.depth < 8 or (config.depth - 2) % 6:
            raise ValueError(f"A CIFAR ResNet has a depth of 6n + 2 (8, 14, 20, 32, ...), got {config.depth}.")
        if config.format_version > FORMAT_VERSION:
            raise ValueError(f"This model has format {config.format_version}. Upgrade hf-sgdhess to load it.")
        super().__init__(config)
        self.conv = nn.Conv2d(config.num_channels, config.width, 3, padding=1, bias=False)
        self.norm = nn.BatchNorm2d(config.width)
        blocks, channels = [], config.width
        for stage in range(3):
            for index in range((config.depth - 2) // 6):
                blocks.append(_Block(channels, config.width << stage, stride=2 if stage and not index else 1))
                channels = config.width << stage
        self.blocks = nn.Sequential(*blocks)
        self.classifier = nn.Linear(channels, config.num_labels)
        self.post_init()

    def _init_weights(self, module: nn.Module) -> None:
        if isinstance(module, nn.Conv2d):
            init.kaiming_normal_(module.weight, mode="fan_out", nonlinearity="relu")
        elif isinstance(module, nn.Linear):
            bound = module.in_features**-0.5
            init.uniform_(module.weight, -bound, bound)
            init.zeros_(module.bias)
        else:
            super()._init_weights(module)

    def forward(self, pixel_values: Tensor, labels: Tensor | None = None) -> ImageClassifierOutputWithNoAttention:
        features = self.blocks(F.relu(self.norm(self.conv(pixel_values.to(self.conv.weight.dtype)))))
        logits = self.classifier(features.mean(dim=(2, 3)))
        loss = None if labels is None else F.cross_entropy(logits, labels)
        return ImageClassifierOutputWithNoAttention(loss=loss, logits=logits)


AutoConfig.register(CifarResNetConfig.model_type, CifarResNetConfig, exist_ok=True)
AutoModelForImageClassification.register(CifarResNetConfig, CifarResNetForImageClassification, exist_ok=True)
CifarResNetConfig.register_for_auto_class()
CifarResNetForImageClassification.register_for_auto_class("AutoModelForImageClassification")
