"""Telling a URL from a path, and showing one without its password or token."""

import re
from collections.abc import Mapping
from typing import Any
from urllib.parse import unquote

_HIDDEN = "***"
_SHORTEST_SECRET = 6
"""Shorter values, such as the "1" of ``?page=1``, would match all over a message."""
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


def is_url(text: object) -> bool:
    return isinstance(text, str) and "://" in text


def without_secrets(text: str, url: str = "") -> str:
    """Hide the user, the password and the query of each URL in a text.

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
    return url["scheme"] + user + url["place"] + query
