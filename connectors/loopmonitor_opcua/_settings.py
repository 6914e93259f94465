"""The keys of a source whose connector is `opcua`."""

from __future__ import annotations

import re
from typing import Literal, Self
from urllib.parse import unquote, urlsplit

from pydantic import Field, SecretStr, field_validator, model_validator

from loopmonitor import Section

Policy = Literal["Aes256Sha256RsaPss", "Aes128Sha256RsaOaep", "Basic256Sha256"]
"""Strongest first. The policies that rest on SHA-1 are not offered."""

_URL = re.compile(r"opc\.tcp://(?:(?P<user>[^:@/]*)(?::(?P<password>.*))?@)?(?P<rest>[^@]+)", re.IGNORECASE)


class OpcUaSettings(Section):
    url: SecretStr
    security: Literal["none", "sign", "sign_and_encrypt"] | None = Field(
        default=None, description="sign_and_encrypt as soon as any certificate is named, else none."
    )
    policy: Policy | None = Field(
        default=None, description="By default the strongest that the server offers."
    )
    certificate: str | None = None
    private_key: str | None = None
    private_key_password: SecretStr | None = None
    server_certificate: str | None = Field(
        default=None, description="A file: only this certificate is accepted."
    )
    server_fingerprint: str | None = Field(
        default=None, description="The same pin, as a SHA-256 fingerprint."
    )
    trusted: str | None = Field(
        default=None, description="A folder of certificates, authorities and revocation lists."
    )
    username: str | None = None
    password: SecretStr | None = None
    allow_plain_password: bool = Field(
        default=False, description="Send the password though others could read it."
    )
    root: str | None = Field(
        default=None, description="The node to browse from; by default the Objects folder."
    )
    timeout_s: float = Field(
        default=30.0, gt=0, description="For one request; a historian may have to wake a disk."
    )
    retries: int = Field(
        default=2, ge=0, le=10, description="Enough for a dropped connection, not for an outage."
    )
    page_size: int = Field(default=10_000, ge=2, description="Values asked for at once: about 200 kB.")
    max_values: int = Field(default=5_000_000, ge=1, description="Of one tag in one read: two months at 1 s.")
    max_nodes: int = Field(
        default=200_000, ge=1, description="A browse that meets more is refused; set `root`."
    )
    recording: str | None = Field(
        default=None, description="The recorder's file, read in place of server history."
    )
    retention_days: float = Field(
        default=35.0, gt=0, description="A monthly report, with some days to spare."
    )
    sample_time_s: float = Field(
        default=1.0, gt=0, description="The recorder's; fast enough for a flow loop."
    )

    @field_validator("url")
    @classmethod
    def _check_url(cls, url: SecretStr) -> SecretStr:
        match = _URL.fullmatch(url.get_secret_value().strip())
        try:
            if match and (parts := urlsplit(f"//{match['rest']}")).hostname and parts.port != 0:
                return SecretStr(match[0])
        except ValueError:
            pass
        raise ValueError("write it like opc.tcp://host:4840")

    @field_validator("server_fingerprint")
    @classmethod
    def _check_fingerprint(cls, text: str) -> str:
        digits = re.sub(r"[\s:]", "", text).lower()
        if not re.fullmatch(r"[0-9a-f]{64}", digits):
            raise ValueError("must be a SHA-256 fingerprint, of 64 hexadecimal digits")
        return digits

    @model_validator(mode="after")
    def _check_security(self) -> Self:
        if self.security == "none" and (self.server_certificate or self.server_fingerprint or self.trusted):
            raise ValueError('with security = "none" the server cannot be checked against a certificate')
        if self.protection != "none" and not (self.certificate and self.private_key):
            raise ValueError(
                "a secure connection needs `certificate` and `private_key`; "
                "`loopmonitor opcua certificate` makes them"
            )
        user, password = self.login
        if password and not user:
            raise ValueError("`password` needs a `username`")
        return self

    @property
    def protection(self) -> str:
        """`security`, with its default worked out."""
        named = (
            self.certificate,
            self.server_certificate,
            self.server_fingerprint,
            self.trusted,
            self.policy,
        )
        return self.security or ("sign_and_encrypt" if any(named) else "none")

    @property
    def address(self) -> str:
        """The URL with its port and without any password: fit to show."""
        parts = urlsplit(f"opc.tcp://{self._url['rest']}")
        return (parts if parts.port else parts._replace(netloc=f"{parts.netloc.rstrip(':')}:4840")).geturl()

    @property
    def login(self) -> tuple[str, str]:
        """The user name and password, from their keys or else the URL; empty if there is none."""
        password = self.password.get_secret_value() if self.password else unquote(self._url["password"] or "")
        return self.username or unquote(self._url["user"] or ""), password

    @property
    def _url(self) -> re.Match[str]:
        match = _URL.fullmatch(self.url.get_secret_value())
        assert match
        return match
