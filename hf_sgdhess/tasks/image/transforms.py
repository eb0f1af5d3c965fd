"""From stored images to pixel tensors: the model's own processor for scoring, with augmentation for training."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from PIL import Image, ImageOps
from torch import Tensor

from hf_sgdhess.data.image.pixels import decode_image

AUGMENTATIONS = ("pad_crop_flip", "resized_crop_flip", "none")
MAX_ASPECT = 64
_PAD = 4
# A large JPEG is decoded at a fraction of its size, but with enough pixels for the smallest random crop.
_DETAIL, _SMALLEST_DRAFT = 4, 512


@dataclass
class ImageCollator:
    processor: Any
    augmentation: str = "none"
    pixel_bits: int | None = None
    mode: str = "RGB"

    @classmethod
    def for_model(cls, config: Any, processor: Any, augmentation: str, pixel_bits: int | None) -> "ImageCollator":
        return cls(processor, augmentation, pixel_bits, "L" if getattr(config, "num_channels", 3) == 1 else "RGB")

    def __post_init__(self) -> None:
        # Most processors only scale each channel once an image has their size, and a lookup table does that faster.
        # Random pixels show whether this one does more.
        self.size = self.blank().shape[:1:-1]
        ramp = np.resize(np.arange(256, dtype=np.uint8), self.size[::-1])
        values = self._finished([Image.fromarray(np.stack([ramp] * 3, axis=-1))])[0].flatten(1)
        probe = Image.fromarray(np.random.default_rng(0).integers(256, size=(*ramp.shape, 3), dtype=np.uint8))
        self._table: Tensor | None = values[:, :256] if values.shape[1] >= 256 and len(values) == 3 else None
        if self._table is not None and not torch.equal(
            self._looked_up(np.asarray(probe)[None]), self._finished([probe])
        ):
            self._table = None
        self._keeps_own_size = torch.equal(self._processed([probe]), self._finished([probe]))

    def __call__(self, rows: dict[str, list[Any]], random: np.random.Generator | None = None) -> dict[str, Tensor]:
        labels = {"labels": torch.tensor(rows["label"])} if "label" in rows else {}
        images = map(self._decoded, rows["image"])  # one at a time, since a photo takes a thousand times its result
        if random is not None and self.augmentation != "none":
            crop = _padded_crop if self.augmentation == "pad_crop_flip" else _resized_crop
            pixels = np.stack([crop(image, self.size, random) for image in images])
            flipped = random.random(len(pixels)) < 0.5
            pixels[flipped] = pixels[flipped, :, ::-1]
            return {"pixel_values": self._scaled(pixels), **labels}
        done = [np.asarray(x) if self._keeps_own_size and x.size == self.size else self._processed([x]) for x in images]
        if all(isinstance(each, np.ndarray) for each in done):
            return {"pixel_values": self._scaled(np.stack(done)), **labels}
        return {
            "pixel_values": torch.cat([x if isinstance(x, Tensor) else self._scaled(x[None]) for x in done]),
            **labels,
        }

    def _decoded(self, record: dict[str, Any]) -> Image.Image:
        resizes = getattr(self.processor, "do_resize", False)
        image = decode_image(record, self.pixel_bits, max(_DETAIL * max(self.size), _SMALLEST_DRAFT) if resizes else 0)
        # Such a processor scales the shorter side to its size, however long that makes the other, and keeps the centre.
        if (
            resizes
            and max(image.size) > MAX_ASPECT * min(image.size)
            and dict(self.processor.size).get("shortest_edge")
        ):
            width, height = (min(side, MAX_ASPECT * min(image.size)) for side in image.size)
            left, top = (image.width - width) // 2, (image.height - height) // 2
            return image.crop((left, top, left + width, top + height))
        return image

    def _scaled(self, pixels: np.ndarray) -> Tensor:
        return self._finished(map(Image.fromarray, pixels)) if self._table is None else self._looked_up(pixels)

    def blank(self) -> Tensor:
        """A batch of one black image."""
        return self._processed([Image.new("RGB", (300, 300))])

    def _processed(self, images: Any, **options: Any) -> Tensor:
        images = [image if image.mode == self.mode else image.convert(self.mode) for image in images]
        return self.processor(images, return_tensors="pt", **options)["pixel_values"]

    def _finished(self, images: Any) -> Tensor:
        """What the processor does besides resizing and cropping."""
        off = {name: False for name in ("do_resize", "do_center_crop") if getattr(self.processor, name, None)}
        return self._processed(images, **off)

    def _looked_up(self, pixels: np.ndarray) -> Tensor:
        table = np.asarray(self._table)
        return torch.from_numpy(np.stack([table[channel][pixels[..., channel]] for channel in range(3)], axis=1))


def _padded_crop(image: Image.Image, size: tuple[int, ...], random: np.random.Generator) -> np.ndarray:
    """A crop of the image with four black pixels on each side."""
    if image.size != size:
        image = ImageOps.fit(image, (size[0], size[1]), Image.Resampling.BILINEAR)
    left, top = random.integers(-_PAD, _PAD + 1, size=2).tolist()
    return np.asarray(image.crop((left, top, left + size[0], top + size[1])))


def _resized_crop(image: Image.Image, size: tuple[int, ...], random: np.random.Generator) -> np.ndarray:
    """A crop of 8% to 100% of the area, with sides between 3:4 and 4:3, scaled to `size`."""
    width, height = image.size
    crop_width = crop_height = float(min(width, height))  # kept if the image is too narrow for ten draws
    for _ in range(10):
        area = width * height * random.uniform(0.08, 1)
        ratio = math.exp(random.uniform(-1, 1) * math.log(4 / 3))
        if math.sqrt(area * ratio) <= width and math.sqrt(area / ratio) <= height:
            crop_width, crop_height = math.sqrt(area * ratio), math.sqrt(area / ratio)
            break
    left, top = random.uniform(0, width - crop_width), random.uniform(0, height - crop_height)
    box = (left, top, min(left + crop_width, width), min(top + crop_height, height))
    return np.asarray(image.resize((size[0], size[1]), Image.Resampling.BILINEAR, box))
