"""Where R is the host. It never shuts Python down, so nothing that Python does at exit is done."""

import multiprocessing
from typing import Any

from joblib.externals.loky import get_reusable_executor

from . import _transport


def serve(request: Any, channel: _transport.Channel) -> bytearray:
    """As `_transport.serve`, but no worker outlives the request.

    joblib keeps idle workers for five minutes. They would outlive R, and hold its output open.
    """
    before = set(multiprocessing.active_children())
    try:
        return _transport.serve(request, channel)
    finally:
        if set(multiprocessing.active_children()) - before:
            get_reusable_executor(reuse=True).shutdown(wait=True)
