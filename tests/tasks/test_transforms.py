"""Augmentation, and the shortcut past the image processor."""

import io

import numpy as np
import pytest
import torch
import transformers as tf
from PIL import Image

from hf_sgdhess.tasks.image.processor import new_processor
from hf_sgdhess.tasks.image.transforms import ImageCollator

PROCESSORS = {
    "ours": lambda: new_processor(24, "pad_crop_flip", [0.4, 0.5, 0.6], [0.2, 0.25, 0.3]),
    "ours, cropping": lambda: new_processor(24, "resized_crop_flip", [0.4, 0.5, 0.6], [0.2, 0.25, 0.3]),
    "vit": lambda: tf.ViTImageProcessorPil(size={"height": 24, "width": 24}),
    "convnext": lambda: tf.ConvNextImageProcessorPil(size={"shortest_edge": 24}),
    "reversed channels": lambda: tf.MobileViTImageProcessorPil(
        size={"shortest_edge": 24}, crop_size={"height": 24, "width": 24}
    ),
}


def noise(width, height):
    return Image.fromarray(np.random.default_rng(0).integers(1, 256, (height, width, 3), dtype=np.uint8))


def stored(image):
    file = io.BytesIO()
    image.save(file, "PNG")
    return {"bytes": file.getvalue(), "path": None}


@pytest.mark.parametrize("size", [(24, 24), (50, 31)])
@pytest.mark.parametrize("name", PROCESSORS)
def test_scoring_sees_what_the_saved_processor_gives(name, size):
    processor, image = PROCESSORS[name](), noise(*size)
    batch = ImageCollator(processor, "pad_crop_flip")({"image": [stored(image)]})
    assert torch.equal(batch["pixel_values"], processor([image], return_tensors="pt")["pixel_values"])


def test_pad_crop_flip_draws_from_all_shifts_of_up_to_four_pixels():
    image = noise(24, 24)
    collator = ImageCollator(new_processor(24, "pad_crop_flip", [0] * 3, [1 / 255] * 3), "pad_crop_flip")
    pixels = collator({"image": [stored(image)] * 2000}, np.random.default_rng(0))["pixel_values"]
    canvas = np.pad(np.asarray(image), ((4, 4), (4, 4), (0, 0)))
    crops = [canvas[top : top + 24, left : left + 24] for top in range(9) for left in range(9)]
    expected = {view.tobytes() for crop in crops for view in (crop, crop[:, ::-1])}
    assert {row.tobytes() for row in pixels.round().byte().permute(0, 2, 3, 1).numpy()} == expected


def test_resized_crops_cover_8_to_100_percent_of_the_image():
    x, y = np.meshgrid(np.arange(250), np.arange(250))
    image = Image.fromarray(np.stack([x, y, x], axis=-1).astype(np.uint8))  # a pixel's value is its place
    collator = ImageCollator(new_processor(50, "resized_crop_flip", [0] * 3, [1 / 255] * 3), "resized_crop_flip")
    pixels = collator({"image": [stored(image)] * 200}, np.random.default_rng(0))["pixel_values"].flatten(2)
    width, height = ((pixels.amax(2) - pixels.amin(2)) / 245).T[:2]
    assert 0.075 < (width * height).min() < 0.12 and 0.85 < (width * height).max() < 1.02
    assert 0.73 < (width / height).min() < 0.8 and 1.25 < (width / height).max() < 1.37


def sizes_processed(collator, rows, monkeypatch):
    usual, calls = collator._processed, []
    monkeypatch.setattr(collator, "_processed", lambda images: calls.append([x.size for x in images]) or usual(images))
    return collator({"image": rows})["pixel_values"], calls


def test_photos_are_decoded_small_and_one_at_a_time(monkeypatch):
    photo, processor = Image.linear_gradient("L").resize((4000, 3000)).convert("RGB"), PROCESSORS["ours"]()
    photo.save(file := io.BytesIO(), "JPEG")
    pixels, calls = sizes_processed(ImageCollator(processor), [{"bytes": file.getvalue()}] * 3, monkeypatch)
    assert calls == [[(1000, 750)]] * 3
    expected = processor([Image.open(file)], return_tensors="pt")["pixel_values"]
    torch.testing.assert_close(pixels[:1], expected, rtol=0, atol=0.021)  # one level of grey


@pytest.mark.parametrize(("name", "seen"), [("ours", (128, 2)), ("vit", (2000, 2))])
def test_a_thin_image_is_not_enlarged_beyond_what_the_model_sees(name, seen, monkeypatch):
    strip, processor = noise(2000, 2), PROCESSORS[name]()
    pixels, calls = sizes_processed(ImageCollator(processor), [stored(strip)], monkeypatch)
    assert calls == [[seen]] and torch.equal(pixels, processor([strip], return_tensors="pt")["pixel_values"])
