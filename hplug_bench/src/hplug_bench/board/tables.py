"""The standings as text: for the page, Markdown, LaTeX and the terminal."""

import re
from collections.abc import Iterator
from typing import Any

import attrs
import pandas as pd

from hplug_bench.board.leaderboard import Leaderboard

TITLES = {"rule": "Rules", "reconciler": "Reconcilers", "quantiles": "Quantile learners"}
_LATEX = {char: f"\\{char}" for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # After a line break, these would be read as its options.
    "[": "{[}",
    "*": "{*}",
}


@attrs.frozen
class TextTable:
    """A table whose first column holds labels, and whose others hold figures."""

    title: str
    headings: list[str]
    rows: list[list[str]]


def standings_text(board: Leaderboard, kind: str) -> TextTable:
    rows = [
        [
            row["entry"],
            _with_interval(row, "mean_rank", ".1f"),
            _with_interval(row, "win_rate", "z.0%"),
            _with_interval(row, "skill", "z.1%"),
            "-" if pd.isna(row["seconds"]) else f"{row['seconds']:.1f}",
            f"{row['finished']} of {row['tasks']}",
        ]
        for row in board.standings[board.standings["kind"] == kind].to_dict("records")
    ]
    headings = ["Entry", "Mean rank", "Win rate", "Skill", "Seconds", "Finished"]
    return TextTable(f"{TITLES[kind]}: standings, with 95% intervals", headings, rows)


def _with_interval(row: dict[Any, Any], measure: str, pattern: str) -> str:
    value, low, high = (format(row[measure + end], pattern) for end in ("", "_low", "_high"))
    return f"{value} ({low} to {high})"


def ratios_text(board: Leaderboard, kind: str) -> TextTable:
    """The entries in the order of the standings, and then the oracles."""
    results = board.results[board.results["kind"] == kind]
    ranked = board.standings.loc[board.standings["kind"] == kind, "entry"]
    tasks = list(results["task"].unique())
    cells = {
        (row["entry"], row["task"]): _ratio(row["ratio"])
        if row["status"] == "ok"
        else row["status"]
        for row in results.to_dict("records")
    }
    rows = [
        [entry, *(cells.get((entry, task), "-") for task in tasks)]
        for entry in dict.fromkeys([*ranked, *results["entry"]])
    ]
    return TextTable(f"{TITLES[kind]}: error over the plain mean's", ["Entry", *tasks], rows)


def _ratio(ratio: float) -> str:
    return f"{ratio:.3f}" if ratio < 100 else f"{ratio:.3g}"


def kinds_of(board: Leaderboard) -> list[str]:
    return list(board.standings["kind"].unique())


def _every_table(board: Leaderboard) -> Iterator[TextTable]:
    for kind in kinds_of(board):
        yield standings_text(board, kind)
        yield ratios_text(board, kind)


def printable(text: str) -> str:
    """Show line breaks and other control characters as their escapes."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def as_markdown(board: Leaderboard) -> str:
    def line(cells: list[str]) -> str:
        escaped = (re.sub(r"[\\`*_\[\]<>|&~$]", r"\\\g<0>", printable(cell)) for cell in cells)
        return f"| {' | '.join(escaped)} |"

    lines = []
    for table in _every_table(board):
        rule = "|---" + "|---:" * (len(table.headings) - 1) + "|"
        lines += [f"### {table.title}", "", line(table.headings), rule, *map(line, table.rows), ""]
    return "\n".join(lines)


def as_latex(board: Leaderboard) -> str:
    r"""Tables for ``\input``, which need no package."""

    def escaped(text: str) -> str:
        return printable(text).translate(str.maketrans(_LATEX))

    def line(cells: list[str]) -> str:
        return " & ".join(map(escaped, cells)) + r" \\"

    lines = []
    for table in _every_table(board):
        lines += [
            r"\begin{table}",
            r"\centering\footnotesize",
            rf"\caption{{{escaped(table.title)}}}",
            rf"\begin{{tabular}}{{l{'r' * (len(table.headings) - 1)}}}",
            r"\hline",
            line(table.headings),
            r"\hline",
            *map(line, table.rows),
            r"\hline",
            r"\end{tabular}",
            r"\end{table}",
            "",
        ]
    return "\n".join(lines)
