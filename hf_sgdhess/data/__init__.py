"""Users' files, local folders and hub data sets, as Arrow-backed splits. Imports neither torch nor transformers."""

from hf_sgdhess.data.arguments import DataArguments, ImageDataArguments, TranslationDataArguments
from hf_sgdhess.data.image.load import ImageData, load_images
from hf_sgdhess.data.image.pixels import decode_image
from hf_sgdhess.data.text.load import TranslationData, load_translation
from hf_sgdhess.data.yaml_file import read_yaml

__all__ = [
    "DataArguments",
    "ImageData",
    "ImageDataArguments",
    "TranslationData",
    "TranslationDataArguments",
    "decode_image",
    "load_images",
    "load_translation",
    "read_yaml",
]
