"""How the processes of one launch end, so that the user reads each thing once."""

import os
import re
import sys
import time

_SECONDS_FOR_THE_FIRST_RANK = 10
_LOST_PEER = re.compile(r"Connection (closed|reset) by peer|remote process exited|Broken pipe")


def is_first_rank() -> bool:
    """Whether this is the first process on its machine."""
    return os.environ.get("LOCAL_RANK", "0") == "0"


def report(message: str) -> None:
    """Print why the command stops.

    The other ranks mostly have the first one's error, and the launcher ends them once the first has exited. So they
    wait, and speak only if that does not happen. They cannot ask: the first may be in the middle of a collective.
    """
    if not is_first_rank():
        time.sleep(_SECONDS_FOR_THE_FIRST_RANK)
        message += f" (on rank {os.environ.get('RANK', os.environ['LOCAL_RANK'])})"
    print(message, file=sys.stderr, flush=True)


def has_lost_a_rank(error: BaseException) -> bool:
    """Whether a collective failed because another process has stopped, which says why itself."""
    is_launched = int(os.environ.get("WORLD_SIZE", "1")) > 1
    return is_launched and isinstance(error, RuntimeError) and _LOST_PEER.search(str(error)) is not None


def report_lost_rank() -> None:
    """Say so, unless the launcher ends this process first. It does where the rank that stopped is on this machine."""
    time.sleep(_SECONDS_FOR_THE_FIRST_RANK)
    print("error: Another rank has stopped, or cannot be reached. Its own output has the cause.", file=sys.stderr)
