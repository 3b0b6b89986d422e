"""Every script imports this first. Garbage collection would make its imports a tenth slower."""

import gc

gc.disable()

from fringecal.study.running.jobs import running  # noqa: E402  (it turns the collector on again)

__all__ = ["running"]
