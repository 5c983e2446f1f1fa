from .ledger.contest import StateComparison as StateComparison
from .ledger.contest import compare_states as compare_states
from .ledger.events import Event as Event
from .ledger.refitting import refit as refit
from .ledger.store import Ledger as Ledger
from .ledger.store import RecordedIssue as RecordedIssue
from .ledger.store import history as history
from .ledger.undoing import rollback as rollback
