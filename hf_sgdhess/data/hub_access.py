"""Asks the hub about a data set or model, within a deadline, and explains its refusals."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from typing import TypeVar

import datasets
from huggingface_hub import DatasetInfo, HfApi, errors

from hf_sgdhess.errors import UsageError

DEADLINE_SECONDS = 8.0
LOCAL_ALTERNATIVE = "pass a local copy as --dataset_name FOLDER, or your own files as --train_file or --test_file"

Answer = TypeVar("Answer")

_LOG_IN = "run `hf auth login` or set HF_TOKEN"


class Unreachable(Exception):
    """The hub gave no usable answer."""


@contextmanager
def explained(name: str) -> Iterator[None]:
    """Report a failure inside datasets by its first cause."""
    try:
        yield
    except UsageError:
        raise
    except Exception as error:
        cause: BaseException = error
        while cause.__cause__:
            cause = cause.__cause__
        text = " ".join(str(cause).split())[:300].rstrip(".") or type(cause).__name__
        raise UsageError(f"{name} could not be loaded: {text}. Try again, or {LOCAL_ALTERNATIVE}.") from error


def _ask(name: str, revision: str | None) -> DatasetInfo:
    api = HfApi(endpoint=datasets.config.HF_ENDPOINT)
    info = api.dataset_info(name, revision=revision, timeout=DEADLINE_SECONDS)
    if info.gated:  # anyone may list a gated data set's files
        api.auth_check(info.id, repo_type="dataset")
    return info


def _within_deadline(request: Callable[[], Answer]) -> Answer:
    """Run it in a thread, because a request's timeout does not cover the name look-up."""
    answer: Future[Answer] = Future()

    def ask() -> None:
        try:
            answer.set_result(request())
        except Exception as error:
            answer.set_exception(error)

    threading.Thread(target=ask, daemon=True).start()
    return answer.result(DEADLINE_SECONDS)


def answers_for_model(name: str) -> bool:
    """Whether the hub can be reached at all. Left to find out itself, `from_pretrained` retries for minutes."""
    try:
        _within_deadline(lambda: HfApi().model_info(name, timeout=DEADLINE_SECONDS))
    except errors.HfHubHTTPError:  # a refusal is an answer, and `from_pretrained` explains it
        return True
    except Exception:
        return False
    return True


def describe(name: str, revision: str | None) -> DatasetInfo | None:
    """The commit and the files at `revision`; None if there is no such revision."""
    if datasets.config.HF_HUB_OFFLINE:
        raise Unreachable("offline mode is on")
    try:
        return _within_deadline(lambda: _ask(name, revision))
    except errors.RevisionNotFoundError:
        return None
    except errors.GatedRepoError:
        page = f"{datasets.config.HF_ENDPOINT}/datasets/{name}"
        raise UsageError(f"{name} is gated. Accept its terms at {page}, then {_LOG_IN} for that account.") from None
    except (errors.RepositoryNotFoundError, errors.HFValidationError):
        raise UsageError(
            f"{name} is neither a local folder nor a data set on the hub. "
            f"Check the spelling; if it is private, {_LOG_IN}."
        ) from None
    except errors.HfHubHTTPError as error:
        if (status := error.response.status_code) == 401:
            raise UsageError(f"The hub refused your token for {name}. To renew it, {_LOG_IN}.") from None
        raise Unreachable(f"HTTP status {status}") from None
    except TimeoutError:
        raise Unreachable(f"no answer in {DEADLINE_SECONDS:g} seconds") from None
    except Exception as error:  # the HTTP client's own errors, or a proxy's page in place of JSON
        raise Unreachable(str(error).partition("\n")[0] or type(error).__name__) from None
