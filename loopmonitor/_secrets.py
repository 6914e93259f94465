"""Keeping passwords out of messages, logs and reports."""

from __future__ import annotations

import re
from urllib.parse import unquote

_URL_PASSWORD = re.compile(r"(?P<before>://[^/\s:@]*:)(?P<password>[^\s]+)(?=@)")
_KEYED_PASSWORD = re.compile(r"(?i)\b((?:pwd|password|passwd|secret|token)(?:=|%3D))[^;&\s\"]+")
_SECRET_NAME = re.compile(r"(?i)pass|pwd|secret|token|key")

_known: set[str] = set()


def remember(name: str, value: str) -> None:
    """Note the secrets in a setting, so that `scrub` finds them wherever a library repeats them."""
    found = [match["password"] for match in _URL_PASSWORD.finditer(value)]
    found += [unquote(password) for password in found]
    if _SECRET_NAME.search(name):
        found.append(value)
    # Blanking a very short password would garble ordinary words, and so give it away.
    _known.update(secret for secret in found if len(secret) >= 5)


def scrub(text: str) -> str:
    """`text` with every password blanked."""
    for secret in sorted(_known, key=len, reverse=True):
        text = text.replace(secret, "***")
    return replace_passwords(text, "***")


def replace_passwords(text: str, stand_in: str) -> str:
    """`text` with `stand_in` for the password of each URL and connection string in it."""
    return _KEYED_PASSWORD.sub(rf"\1{stand_in}", _URL_PASSWORD.sub(rf"\g<before>{stand_in}", text))
