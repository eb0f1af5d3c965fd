"""Asks the hub about a model or a data set, without the slow import of `datasets`."""

from typing import Any
from urllib.parse import quote

from huggingface_hub import constants, errors, utils

from hf_sgdhess.errors import abridged

TIMEOUT_SECONDS = 8.0
LOG_IN = "run `hf auth login` or set HF_TOKEN"


class Unreachable(Exception):
    """The hub gave no usable answer, so what is in the cache has to do."""


def describe(kind: str, name: str, revision: str | None = None) -> dict[str, Any] | None:
    """What the hub says of a "model" or "dataset", or None if it has no such repository or revision.

    Without a network this raises `Unreachable` at once, where `load_dataset` and `from_pretrained` try for minutes.
    """
    url = f"{constants.ENDPOINT}/api/{kind}s/{name}/revision/{quote(revision or 'main', safe='')}"
    options: dict[str, Any] = {"timeout": TIMEOUT_SECONDS, "max_retries": 3, "retry_on_exceptions": ()}
    try:
        utils.hf_raise_for_status(answer := utils.http_backoff("GET", url, headers=utils.build_hf_headers(), **options))
        return dict(answer.json())
    except (errors.RepositoryNotFoundError, errors.RevisionNotFoundError):
        return None
    except Exception as error:  # a status, the HTTP client's own errors, or a proxy's page in place of JSON
        raise Unreachable(f"the hub cannot be reached ({abridged(error) or type(error).__name__})") from None
