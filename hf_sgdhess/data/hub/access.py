"""Asks the hub about a data set or model, within a deadline, and explains its refusals."""

import logging
import re
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from typing import TypeVar

import datasets
from huggingface_hub import DatasetInfo, HfApi, errors

from hf_sgdhess.errors import UsageError

logger = logging.getLogger(__name__)

DEADLINE_SECONDS = 8.0
RETRY_SECONDS = (1.0, 2.0, 4.0)  # unless the hub says how long to wait
_LONGEST_WAIT_SECONDS = 300  # the window of the hub's rate limit
LOCAL_ALTERNATIVE = "pass a local copy as --dataset_name FOLDER, or your own files as --train_file or --test_file"

Answer = TypeVar("Answer")

_LOG_IN = "run `hf auth login` or set HF_TOKEN"
_BY_STATUS = {
    401: ("the hub refused your token", f"To renew it, {_LOG_IN}"),
    403: ("your token lacks the permission to read it", "Give the token read access in the hub's settings"),
    404: ("the hub does not have it", "Check the name and HF_ENDPOINT"),
    429: ("the hub's rate limit is reached", f"Wait some minutes, {_LOG_IN} for a higher limit"),
}
_WITHOUT_TOKEN = ("the hub refused a request without a token", f"Check HF_ENDPOINT, {_LOG_IN}")


class Unreachable(Exception):
    """The hub gave no usable answer, so what is in the cache has to do."""

    def __init__(
        self, cause: str, problem: str = "the hub cannot be reached", fix: str = "Connect and try again"
    ) -> None:
        super().__init__(f"{problem} ({cause})")
        self.fix = fix

    @classmethod
    def by_status(cls, error: errors.HfHubHTTPError) -> "Unreachable":
        status = error.response.status_code
        if status in (401, 403) and "Authorization" not in error.response.request.headers:
            return cls(f"HTTP status {status}", *_WITHOUT_TOKEN)
        return cls(f"HTTP status {status}", *_BY_STATUS.get(status, ("the hub has a fault", "Try again later")))


@contextmanager
def explained(name: str) -> Iterator[None]:
    """Report a failure inside datasets by the hub's answer, or else by its first cause."""
    try:
        yield
    except UsageError:
        raise
    except Exception as error:
        cause: BaseException = error
        while cause.__cause__ and not isinstance(cause, errors.HfHubHTTPError):
            cause = cause.__cause__
        text, fix = " ".join(str(cause).split())[:300].rstrip(".") or type(cause).__name__, "Try again"
        if isinstance(cause, errors.HfHubHTTPError):
            text, fix = str(refusal := Unreachable.by_status(cause)), refusal.fix
        raise UsageError(f"{name} could not be loaded: {text}. {fix}, or {LOCAL_ALTERNATIVE}.") from error


def trouble_with_model(name: str) -> Unreachable | None:
    """Return why the hub cannot be reached, or None. `from_pretrained` would retry for minutes before it fails."""
    try:
        _asked(lambda: HfApi().model_info(name, timeout=DEADLINE_SECONDS))
    except (errors.RepositoryNotFoundError, errors.HFValidationError):
        return None
    except Unreachable as trouble:
        return trouble
    return None


def describe(name: str, revision: str | None) -> DatasetInfo | None:
    """The commit and the files at `revision`; None if there is no such revision."""
    if datasets.config.HF_HUB_OFFLINE:
        raise Unreachable("offline mode is on")
    try:
        return _asked(lambda: _dataset_info(name, revision))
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


def _dataset_info(name: str, revision: str | None) -> DatasetInfo:
    api = HfApi(endpoint=datasets.config.HF_ENDPOINT)
    info = api.dataset_info(name, revision=revision, timeout=DEADLINE_SECONDS)
    if info.gated:  # anyone may list a gated data set's files
        api.auth_check(info.id, repo_type="dataset")
    return info


def _asked(request: Callable[[], Answer], retries: int = 0) -> Answer:
    """Send a request to the hub. Raises `Unreachable` for every failure except a wrong name."""
    try:
        return _within_deadline(request)
    except (errors.RepositoryNotFoundError, errors.RevisionNotFoundError, errors.HFValidationError):
        raise
    except errors.HfHubHTTPError as error:
        trouble, status = Unreachable.by_status(error), error.response.status_code
        if retries == len(RETRY_SECONDS) or not (status == 429 or status >= 500):
            raise trouble from None
        wait = _wait_asked_for(error) or RETRY_SECONDS[retries]
    except TimeoutError:
        raise Unreachable(f"no answer in {DEADLINE_SECONDS:g} seconds") from None
    except Exception as error:  # the HTTP client's own errors, or a proxy's page in place of JSON
        raise Unreachable(str(error).partition("\n")[0] or type(error).__name__) from None
    logger.warning(f"As {trouble}, trying again in {wait:g} s.")
    time.sleep(wait)
    return _asked(request, retries + 1)


def _wait_asked_for(error: errors.HfHubHTTPError) -> int | None:
    headers = error.response.headers
    asked = re.fullmatch(r"(\d+)", headers.get("Retry-After", "")) or re.search(
        r"r=0; ?t=(\d+)", headers.get("RateLimit", "")
    )
    return min(int(asked[1]), _LONGEST_WAIT_SECONDS) if asked else None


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
