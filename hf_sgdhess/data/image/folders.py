"""Local image data: parquet files, binary downloads, or image files, whose splits and classes a catalog finds."""

from functools import partial
from pathlib import Path

from datasets import ClassLabel, Features, Value

from hf_sgdhess.data.account import Account, of_unused_split
from hf_sgdhess.data.arguments import ImageDataArguments
from hf_sgdhess.data.image import binary, tree
from hf_sgdhess.data.image.catalog import Catalog, Listing
from hf_sgdhess.data.layout import NoData, data_folder, entries, files_by_split
from hf_sgdhess.data.storage import Cache, Found, Split, digest, file_key, is_parquet, open_parquet
from hf_sgdhess.errors import UsageError, listed

# Not datasets' `Image`, which drops the bytes if the working directory has a file of that path.
RECORD = {"bytes": Value("binary"), "path": Value("string")}


class ImageFolders:
    def __init__(self, args: ImageDataArguments, cache: Cache, account: Account) -> None:
        self.args = args
        self.cache = cache
        self.account = account
        self._parquet = partial(open_parquet, cache=cache, streaming=args.streaming)
        # Named as the flags say, so that a recipe written for a hub data set's columns reads folders too.
        self._image, self._label = args.image_column_name or "image", args.label_column_name or "label"

    def from_folder(self, folder: Path) -> dict[str, Found]:
        parquet_files = partial(files_by_split, wanted=self._is_parquet)
        for find, read in ((parquet_files, self._parquet), (binary.files_by_split, self._binary)):
            if found := find(data_folder(folder, [self.args.dataset_config_name], find)):
                return {split: Found(partial(read, split, paths), paths) for split, paths in found.items()}
        if not tree.has_images(folder):
            raise NoData(f"{folder} has no images or parquet files. Expected CLASS/*.jpg or train/CLASS/*.jpg.")
        catalog = Catalog(folder, self.args, self.account)
        parts = catalog.listings().items()
        return {split: Found(partial(self._files, catalog, split, part), list(part.labels)) for split, part in parts}

    def from_file(self, split: str, path: Path) -> Split:
        if not path.exists():
            raise UsageError(f"--{split}_file {path} does not exist. Check the path.")
        if is_parquet(path) and not path.is_dir():
            return self._parquet(split, [path])
        if not path.is_dir():
            raise UsageError(f"--{split}_file {path} must be a parquet file, a folder of images or an archive of one.")
        self.account.files_in(path)
        if tables := list(filter(self._is_parquet, entries(path))):
            return self._parquet(split, tables)
        catalog = Catalog(path, self.args, self.account, is_one_split=True)
        if not (parts := catalog.listings()):
            raise UsageError(f"{path} has no images. Expected one folder for each class, as in cat/1.jpg.")
        if split not in parts and len(parts) > 1:
            raise UsageError(f"{path} holds the splits {', '.join(parts)}. Name one of them as --{split}_file.")
        for name, part in parts.items():
            self.account.unless_used(part.labels, of_unused_split(name))
        chosen = split if split in parts else next(iter(parts))
        return self._files(catalog, chosen, parts[chosen])

    def _is_parquet(self, path: Path) -> bool:
        return is_parquet(path) and not self.account.ignores(path)

    def _binary(self, split: str, paths: list[Path]) -> Split:
        names, image, label = binary.class_names(paths[0]), self._image, self._label
        files = [file for path in paths for file in (path, *binary.companions(path))]
        key = [list(map(file_key, files)), image, label]
        features = Features({image: RECORD, label: ClassLabel(names=names) if names else Value("int64")})
        rows = ({image: {"bytes": data, "path": None}, label: n} for path in paths for data, n in binary.read(path))
        stored = self.cache.rows(key, features, lambda: rows)
        return Split(listed(list(map(str, paths)), 1), key, stored, self.cache, paths=files)

    def _files(self, catalog: Catalog, split: str, listing: Listing) -> Split:
        catalog.report(split, listing)
        image, label = self._image, self._label
        labels = {str(path.absolute()): name for path, name in listing.labels.items()}
        key = [digest((path, name, _stamp(path)) for path, name in labels.items()), image, label]
        rows = ({image: {"bytes": None, "path": path}, label: name} for path, name in labels.items())
        stored = self.cache.rows(key, Features({image: RECORD, label: Value("string")}), lambda: rows)
        tables = [file.path for file in listing.files]
        files = " + ".join([str(listing.folder), *([listed([path.name for path in tables], 3)] if tables else [])])
        return Split(
            str(listing.folder),
            key,
            stored,
            self.cache,
            files,
            is_labelled_by_folders=listing.is_labelled_by_folders,
            paths=[*listing.labels, *tables],
        )


def _stamp(path: str) -> tuple[int, ...] | None:
    """What changes when the file does. A broken link has none, and the check for corrupt images names it."""
    try:
        path.encode()
        stat = Path(path).stat()
    except UnicodeError:
        raise UsageError(f"The name {path!a} is not valid UTF-8. Rename it.") from None
    except OSError:
        return None
    return stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns
