"""One line for each event, on standard error: JSON, or text with key=value pairs."""

import json
import logging
from datetime import UTC, datetime

from pierra_service._settings import Settings

log = logging.getLogger("pierra.service")
_STANDARD = {*vars(logging.makeLogRecord({})), "message", "asctime"}


class _Formatter(logging.Formatter):
    def __init__(self, form: str) -> None:
        super().__init__()
        self._form = form

    def format(self, record: logging.LogRecord) -> str:
        head = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "event": record.getMessage(),
        }
        details = {key: value for key, value in vars(record).items() if key not in _STANDARD}
        if record.exc_info:
            details["traceback"] = self.formatException(record.exc_info)
        if self._form == "json":
            return json.dumps(head | details, default=str)
        # JSON's quoting keeps users' text from breaking the line or reaching the terminal.
        words = [json.dumps(value)[1:-1] for value in head.values()]
        pairs = [f"{key}={json.dumps(value, default=str)}" for key, value in details.items()]
        return " ".join(words + pairs)


def configure_logging(settings: Settings) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(settings.log_format))
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    log.setLevel(settings.log_level.upper())
