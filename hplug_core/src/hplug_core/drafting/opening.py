"""What a job is given in place of a study: a draft, or load alone."""

import datetime as dt
import os
from typing import TypeAlias

from hplug_core.drafting.draft import Draft, draft_study
from hplug_core.frames import Frame
from hplug_core.plugins.registry import Registry
from hplug_core.runtime.notices import recall
from hplug_core.study.kinds import kind_of
from hplug_core.study.loading import LoadedStudy, load_study
from hplug_core.study.study import Study, StudyLike

Subject: TypeAlias = StudyLike | Draft | Frame


def open_study(
    given: Subject, registry: Registry | None, until: dt.date | None = None
) -> LoadedStudy:
    """Load, as a table or a file, stands for the study that `draft_study` chooses for it."""
    if isinstance(given, str | os.PathLike) and kind_of(given) != "table":
        given = Study.from_file(given)
    if isinstance(given, Study):
        return load_study(given, registry, until=until)
    if not isinstance(given, Draft):
        given = draft_study(str(given) if isinstance(given, str | os.PathLike) else given)
    recall(given.notices)
    return load_study(given.study, registry, given._sources)
