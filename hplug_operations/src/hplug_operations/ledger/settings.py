"""The study's table ``[ledger]``."""

import re

import attrs
import pandas as pd

from hplug_core import Duration

_VARIABLE = re.compile(r"\$\{(\w+)\}")
_PASSWORD = re.compile(r"://[^/:@]*:(?!\$\{\w+\}@)[^@]+@|password=(?!\$\{)", re.IGNORECASE)


@attrs.frozen(kw_only=True)
class LedgerSettings:
    """Where the ledger's tables are, and how much it keeps."""

    url: str | None = None
    """An SQLAlchemy URL, in which ``${NAME}`` stands for a variable of the environment."""
    history: str | None = None
    """How long deliveries are kept. For ever by default."""
    rollbacks: int = attrs.field(default=7, validator=attrs.validators.ge(1))
    """How many earlier states are kept."""

    def __attrs_post_init__(self) -> None:
        if self.history is not None and not Duration.parse(self.history).mean_seconds:
            raise ValueError("history must be longer than zero.")
        if self.url is None:
            return
        if _PASSWORD.search(self.url):
            raise ValueError(
                "url holds a password, which would be saved with the state. Put the password or "
                'the whole URL in a variable of the environment, as in url = "${LEDGER_URL}".'
            )
        if "://" not in self.url and not _VARIABLE.search(self.url):
            raise ValueError('url must be a URL, such as "postgresql://user@host/database".')

    def oldest(self, end: pd.Timestamp) -> pd.Timestamp | None:
        """Where the history starts, once the readings reach `end`."""
        if self.history is None:
            return None
        seconds = Duration.parse(self.history).mean_seconds
        return end - pd.Timedelta(seconds=min(seconds, 200 * 365 * 86400))
