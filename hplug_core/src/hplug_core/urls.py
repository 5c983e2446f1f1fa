"""Telling a URL from a path, and showing one without its password or token."""

import os
import re
from collections.abc import Callable, Mapping
from typing import Any
from urllib.parse import quote, unquote

_HIDDEN = "***"
_SHORTEST_SECRET = 6
"""Shorter values, such as the "1" of ``?page=1``, would match all over a message."""
_SHORTEST_KEY = 12
"""Shorter values of the environment, such as the user's name, are often in a path by chance."""
_URL = re.compile(
    r"""
    (?P<scheme> [a-z0-9] (?: :// | (?<=[a-z]{2}) :[/\\] ) )  # A Path drops the second slash.
    (?P<user>
        (?: [^\s/?\#:\[]* : (?!:|\d*[/?\#]) [^\s@]* @  # Not a port. A password can hold anything.
          | [^\s/?\#]* @ )
        (?: [^\s?\#]* @ )?
    )?
    (?P<place> (?: (?!::\w+://) [^\s?;] )* )  # fsspec chains URLs with two colons.
    (?P<query> [?;] \S*? (?= \#[\w.-]*["'),.:]*(?:\s|$) | ["'),.:]*(?:\s|$) ) )?
    """,
    re.VERBOSE | re.IGNORECASE,
)
_VARIABLE = re.compile(r"\$\{([A-Za-z_]\w*)\}")
_PASSWORD = re.compile(r"[\w+]+://[^/?#:@]*:(?!\d*/)[^@]*@")
_SECRET_USER = re.compile(r":[^@]|[\w%-]{20}")
_SECRET_QUERY = re.compile(
    r"(pass|pwd|secret|token|key|sig|auth|cred|code)[\w-]*=[^&;]|[\w%-]{20}|^\?\w{6,}$", re.I
)
_SQLITE_FILE = re.compile(r"^(sqlite(?:\+\w+)?:///)(?!\$\{|file:|:memory:)([^?#]+)")


def is_url(text: object) -> bool:
    """Also if it starts with a variable of the environment, which may hold a URL."""
    return isinstance(text, str) and ("://" in text or bool(_VARIABLE.match(text)))


def without_secrets(text: str, url: str = "") -> str:
    """Hide the user, the password and the query of each URL in a text, and any key in its path.

    A library's message may quote those of `url` on their own, so they are hidden anywhere.
    """
    if parts := _URL.search(url.replace(" ", "%20")):
        values = re.findall(r"(?:=|^\?(?!.*=))([^&;]+)", parts["query"] or "")
        values += (parts["user"] or "").removesuffix("@").split(":", 1)
        for secret in sorted({*values, *map(unquote, values)}, key=len, reverse=True):
            if len(secret) >= _SHORTEST_SECRET:
                text = text.replace(secret, _HIDDEN)
    return _URL.sub(_hide, text)


def shown(value: Any) -> Any:
    """A setting, or nested tables of them, as outputs and messages may show it."""
    if isinstance(value, Mapping):
        return {key: shown(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(shown, value))
    if not is_url(value):
        return value
    # In a message a space ends a URL, but here it can be a part of the password.
    unbroken = value.replace(" ", "%20")
    hidden = without_secrets(unbroken)
    return value if hidden == unbroken else hidden


def _hide(url: re.Match[str]) -> str:
    user = f"{_HIDDEN}@" if url["user"] else ""
    query = url["query"] or ""
    is_wildcard = not re.search(r"=|\w{12}", query) and re.search(r"\.\w+$|^.?$", query)
    if query and not is_wildcard:  # As in s3://bucket/part-?.parquet.
        query = query[0] + _HIDDEN
    host, slash, path = url["place"].partition("/")
    # A key in a path looks like any other name. It is told by its being in the environment.
    for value in sorted(os.environ.values(), key=len, reverse=True):
        if len(value) >= _SHORTEST_KEY and "/" not in value:
            path = path.replace(value, _HIDDEN)
    return url["scheme"] + user + host + slash + path + query


def with_variables(source: str) -> str:
    """Put in the environment's value for each ``${NAME}``. Raises `KeyError` if there is none.

    What follows ``#`` may be SQL, and is left alone.
    """

    def value(variable: re.Match[str]) -> str:
        before, after = variable.string[: variable.start()], variable.string[variable.end() :]
        is_password = before.endswith(":") and after.startswith("@")
        return quote(os.environ[variable[1]], safe="") if is_password else os.environ[variable[1]]

    address, table = split_table(source)
    return _VARIABLE.sub(value, address) + table


def split_table(url: str) -> tuple[str, str]:
    """The address, and the rest from the ``#`` that names a table. A password may hold one too."""
    user = _PASSWORD.match(url)
    position = url.find("#", user.end() if user else 0)
    return (url, "") if position < 0 else (url[:position], url[position:])


def has_secret(url: str) -> bool:
    """Whether it holds a password or a token itself, and not only a variable for one."""
    bare = _VARIABLE.sub("", url)
    parts = _URL.search(bare.replace(" ", "%20"))
    user, query = (parts["user"] or "", parts["query"] or "") if parts else ("", "")
    return bool(_SECRET_USER.search(user) or _SECRET_QUERY.search(query))


def with_database_at(url: str, move: Callable[[str], str]) -> str:
    """An SQLite URL names a file, whose path is moved like any other."""
    return _SQLITE_FILE.sub(lambda match: match[1] + move(match[2]), url)


def with_query(url: str, query: str) -> str:
    """The one text that names a database and a query of it."""
    return f"{split_table(url)[0]}#query={query.strip()}"
