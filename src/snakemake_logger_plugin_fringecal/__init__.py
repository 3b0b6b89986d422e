"""Snakemake's `--logger fringecal`. Snakemake finds a plugin by its package's name, and imports every one."""

from dataclasses import dataclass, field
from logging import LogRecord

from snakemake_interface_logger_plugins.base import LogHandlerBase
from snakemake_interface_logger_plugins.settings import LogHandlerSettingsBase


@dataclass
class LogHandlerSettings(LogHandlerSettingsBase):
    bar: bool = field(default=False, metadata={"help": "Show a study's progress in place of the log."})


class LogHandler(LogHandlerBase):
    writes_to_file = has_formatter = needs_rulegraph = False
    has_filter = True  # which lets everything through

    def __post_init__(self) -> None:
        from fringecal.study.running.watch import Estimator, Watcher

        is_quiet = any(what.name in ("ALL", "PROGRESS") for what in self.common_settings.quiet or ())
        is_dry = self.common_settings.dryrun
        self._reader = Watcher(self.format, is_quiet) if self.writes_to_stream else Estimator(is_dry)

    @property
    def writes_to_stream(self) -> bool:
        """If so, Snakemake writes its own log only to its file."""
        return getattr(self.settings, "bar", False) and not self.common_settings.dryrun

    def emit(self, record: LogRecord) -> None:
        try:
            self._reader.read(record)
        except Exception:  # it would end the thread that delivers the records
            self.handleError(record)

    def close(self) -> None:
        self._reader.close()
        super().close()
