"""Mails the digest of each scheduled audit."""

from __future__ import annotations

from typing import TYPE_CHECKING

from loopmonitor import hookimpl

if TYPE_CHECKING:
    from loopmonitor import Courier, Section

__all__ = ["register_couriers", "register_sections"]


@hookimpl
def register_sections() -> list[type[Section]]:
    from loopmonitor_email._settings import EmailSettings

    return [EmailSettings]


@hookimpl
def register_couriers() -> list[type[Courier]]:
    from loopmonitor_email._courier import EmailCourier

    return [EmailCourier]
