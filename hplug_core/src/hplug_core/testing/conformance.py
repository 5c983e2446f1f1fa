"""Named checks that a component keeps to its protocol, for the command line and for pytest."""

import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Literal
from unittest import SkipTest

import attrs
import numpy as np

from hplug_core.errors import InputError
from hplug_core.plugins.component import Component, Kind, describe
from hplug_core.plugins.registry import Registry
from hplug_core.runtime.notices import muted
from hplug_core.testing.checks import suite_of
from hplug_core.testing.checks.members import check_optional_methods
from hplug_core.testing.checks.probe import ConformanceError
from hplug_core.testing.checks.reader import ReaderSuite
from hplug_core.testing.checks.suite import Checks, Remark, during
from hplug_core.testing.subjects import Subjects, find_subjects


@attrs.frozen
class CheckResult:
    """The verdict of one check. `reason` says what to mend, why it skipped, or what it found."""

    subject: str
    name: str
    status: Literal["passed", "failed", "skipped"]
    reason: str = ""


@attrs.frozen(eq=False, repr=False, slots=False)
class Check:
    """One named check of one component. Calling it passes, fails or skips a test."""

    subject: str
    """The component's kind and name, such as ``aggregator boa``, or a distribution's name."""
    name: str
    _test: Callable[[], Remark | None]
    _needs: "Check | None" = None

    def __repr__(self) -> str:
        return f"{self.subject}: {self.name}"

    def __call__(self) -> None:
        __tracebackhide__ = True
        if isinstance(self._outcome, Exception):
            raise self._outcome

    def run(self) -> CheckResult:
        """Give the verdict instead of raising it."""
        if self._outcome is None:
            return CheckResult(self.subject, self.name, "passed")
        if isinstance(self._outcome, Remark):
            return CheckResult(self.subject, self.name, "passed", self._outcome.text)
        if isinstance(self._outcome, SkipTest):
            return CheckResult(self.subject, self.name, "skipped", str(self._outcome))
        return CheckResult(self.subject, self.name, "failed", str(self._outcome))

    @cached_property
    def _outcome(self) -> ConformanceError | SkipTest | Remark | None:
        if self._needs and isinstance(earlier := self._needs._outcome, Exception):
            if isinstance(earlier, SkipTest):
                return earlier
            return SkipTest(f'"{self._needs.name}" must pass first')
        try:
            # The awkward inputs draw warnings from sound components too; only results are judged.
            with muted(), warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
                return self._test()
        except (ConformanceError, SkipTest) as outcome:
            return outcome
        except Exception as error:
            failure = ConformanceError(f"the check met {describe(error)}.")
            failure.__cause__ = error
            return failure


def conformance_checks(
    plugin: object,
    parameters: Mapping[str, Any] | None = None,
    *,
    kind: Kind | None = None,
    registry: Registry | None = None,
    sample: str | os.PathLike[str] | None = None,
) -> list[Check]:
    """The checks of a component, or of all that a distribution offers. None has run yet.

    `plugin` is a component's name, ``"module:Class"``, a distribution's name, a class or an
    instance. `kind` settles a name that several kinds have, and `sample` is a file for a reader
    to read. Under pytest::

        @pytest.mark.parametrize("check", conformance_checks("my-rule"), ids=str)
        def test_conforms(check):
            check()
    """
    subjects = find_subjects(plugin, parameters or {}, kind, registry or Registry())
    return list(_checks(subjects, None if sample is None else _read_sample(Path(sample), subjects)))


def check_plugin(
    plugin: object,
    parameters: Mapping[str, Any] | None = None,
    *,
    kind: Kind | None = None,
    registry: Registry | None = None,
    sample: str | os.PathLike[str] | None = None,
) -> list[CheckResult]:
    """Run `conformance_checks`, and give each one's verdict.

    >>> {result.status for result in check_plugin("bottom-up")}
    {'passed'}
    """
    checks = conformance_checks(plugin, parameters, kind=kind, registry=registry, sample=sample)
    return [check.run() for check in checks]


def _read_sample(path: Path, subjects: Subjects) -> bytes:
    if [settings[0].entry.kind for settings in subjects.components].count("reader") != 1:
        raise InputError("A sample is a file for one reader to read. Name that reader.")
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be opened: {error.strerror}. Check the path.") from None


def _checks(subjects: Subjects, sample: bytes | None) -> Iterator[Check]:
    if subjects.distribution:
        yield Check(subjects.distribution, "loads", partial(_loads, subjects.problems))
    for settings in subjects.components:
        entry = settings[0].entry
        if entry.kind == "source":
            reason = "only its own tests know a URL that it can fetch"
            yield Check(f"source {entry.name}", "all", partial(_skip, reason))
            continue
        suite = suite_of(entry)
        suites = [
            ReaderSuite(component, sample) if suite is ReaderSuite else suite(component)
            for component in settings
        ]
        made: dict[str | None, Check] = {}
        for name, needs in suite.checks.items():
            judge = _at_any_setting if name in suite.at_any_setting else _at_each_setting
            judged = suites[:1] if name in suite.at_first_setting else suites
            test = partial(judge, judged, name.replace("-", "_"))
            made[name] = Check(f"{entry.kind} {entry.name}", name, test, made.get(needs))
        yield from made.values()
        members = partial(check_optional_methods, entry)
        yield Check(f"{entry.kind} {entry.name}", "optional-methods", members)
    for entry, reason in subjects.unbuilt:
        yield Check(f"{entry.kind} {entry.name}", "all", partial(_skip, reason))


def _loads(problems: Sequence[str]) -> None:
    if problems:
        raise ConformanceError(" ".join(problems))


def _skip(reason: str) -> None:
    raise SkipTest(reason)


def _at_each_setting(suites: Sequence[Checks], method: str) -> Remark | None:
    """A check is skipped only if it applies at no setting."""
    skips, remarks = [], []
    for suite in suites:
        try:
            if suite is suites[0]:
                remarks.append(getattr(suite, method)())
            else:
                with during(_difference(suite.component, suites[0].component)):
                    remarks.append(getattr(suite, method)())
        except SkipTest as skip:
            skips.append(skip)
    if len(skips) == len(suites):
        raise skips[0]
    return max(filter(None, remarks), default=None)


def _at_any_setting(suites: Sequence[Checks], method: str) -> None:
    """If all fail, the first setting's fault is the one reported."""
    faults = []
    for suite in suites:
        try:
            getattr(suite, method)()
        except ConformanceError as fault:
            faults.append(fault)
        else:
            return
    raise faults[0]


def _difference(component: Component[Any], first: Component[Any]) -> str:
    usual = first.parameters
    return " and ".join(
        f"{key} = {value}"
        for key, value in component.parameters.items()
        if repr(value) != repr(usual.get(key))
    )
