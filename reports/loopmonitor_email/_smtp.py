"""Talking to the mail server."""

from __future__ import annotations

import base64
import email
import email.policy
import smtplib
import socket
import ssl
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from loopmonitor import DeliveryRefusal, InputError, ServiceError
from loopmonitor_email._oauth import access_token
from loopmonitor_email._settings import EmailSettings

_TOO_LARGE = 552


def check(settings: EmailSettings, folder: Path) -> str:
    """Connect, sign in and offer the sender's address, but send nothing."""
    with _session(settings, folder) as server:
        code, text = server.mail(settings.sender_parts[1])
        if code != 250:
            raise smtplib.SMTPSenderRefused(code, text, settings.sender)
    security = (
        "not encrypted" if settings.security == "none" else f"{settings.security}, certificate verified"
    )
    signed_in = "signed in" if settings.password or settings.oauth2 else "no sign-in"
    return f"{settings.host}:{settings.server_port} takes our mail ({security}, {signed_in})"


def send(
    settings: EmailSettings, folder: Path, message: bytes, recipients: Sequence[str]
) -> dict[str, DeliveryRefusal]:
    """Send, and return who was refused. Raises `ServiceError` for whatever would stop any message."""
    with _session(settings, folder) as server:
        try:
            try:
                refused = server.sendmail(settings.sender_parts[1], list(recipients), message)
            except smtplib.SMTPResponseException as error:
                if error.smtp_code != _TOO_LARGE:
                    raise
                refused = server.sendmail(
                    settings.sender_parts[1], list(recipients), _without_attachments(message)
                )
        except smtplib.SMTPRecipientsRefused as error:
            refused = error.recipients
            for code, text in refused.values():
                # These are about us, not the address; and after a 421 nobody at all has been served.
                if code == 421 or all(_is_policy(*answer) for answer in refused.values()):
                    raise smtplib.SMTPResponseException(code, text) from None
    return _refusals(refused)


def _is_policy(code: int, text: bytes) -> bool:
    return code == 530 or text.startswith(b"5.7.") or (code >= 500 and b"relay" in text.lower())


def _refusals(answers: Mapping[str, tuple[int, bytes]]) -> dict[str, DeliveryRefusal]:
    return {
        name: DeliveryRefusal(_answer(code, text), permanent=code >= 500)
        for name, (code, text) in answers.items()
    }


def _without_attachments(message: bytes) -> bytes:
    parsed = email.message_from_bytes(message, policy=email.policy.SMTP)
    if parsed.get_content_subtype() == "mixed":
        parsed.set_payload([next(parsed.iter_parts())])
        parsed.add_attachment(
            "The mail server refused the attachments as too large. Lower max_size_mb under [email].\n",
            filename="attachments-left-out.txt",
        )
    return parsed.as_bytes()


@contextmanager
def _session(settings: EmailSettings, folder: Path) -> Iterator[smtplib.SMTP]:
    host, port = settings.host, settings.server_port
    server: smtplib.SMTP | None = None
    context = _tls_context(settings, folder)
    # smtplib would look our own name up, which takes long where there is no DNS.
    name = socket.gethostname().encode("ascii", "ignore").decode() or "localhost"
    try:
        if settings.security == "tls":
            server = smtplib.SMTP_SSL(host, port, name, timeout=settings.timeout_s, context=context)
        else:
            server = smtplib.SMTP(host, port, name, timeout=settings.timeout_s)
        server.ehlo_or_helo_if_needed()
        if settings.security == "starttls":
            server.starttls(context=context)
            server.ehlo_or_helo_if_needed()
        _sign_in(server, settings, context)
        yield server
        # The message is accepted by now, so a server that will not say goodbye changes nothing.
        with suppress(OSError):
            if server.sock:
                server.sock.settimeout(2)
                server.quit()
    except (OSError, UnicodeError) as error:
        raise ServiceError(f"mail server {host}:{port}: {_explain(error, settings)}") from None
    finally:
        if server:
            server.close()


def _tls_context(settings: EmailSettings, folder: Path) -> ssl.SSLContext | None:
    if settings.security == "none" and not settings.oauth2:
        return None
    # smtplib's own default verifies nothing.
    context = ssl.create_default_context()
    if settings.ca_file:
        try:
            context.load_verify_locations(folder / settings.ca_file)
        except OSError as error:
            cause = "it is not a PEM certificate" if isinstance(error, ssl.SSLError) else error.strerror
            raise InputError(f"email.ca_file: {folder / settings.ca_file}: {cause}") from None
    return context


def _sign_in(server: smtplib.SMTP, settings: EmailSettings, context: ssl.SSLContext | None) -> None:
    user = settings.username or settings.sender_parts[1]
    if settings.oauth2:
        answer = (
            f"user={user}\x01auth=Bearer {access_token(settings.oauth2, context, settings.timeout_s)}\x01\x01"
        )
        _authenticate(server, "XOAUTH2", answer)
    elif settings.password:
        password = settings.password.get_secret_value()
        if (user + password).isascii():
            server.login(user, password)
        else:
            # smtplib can send only ASCII; RFC 4616 allows UTF-8.
            _authenticate(server, "PLAIN", f"\0{user}\0{password}")


def _authenticate(server: smtplib.SMTP, mechanism: str, answer: str) -> None:
    code, text = server.docmd("AUTH", f"{mechanism} {base64.b64encode(answer.encode()).decode()}")
    if code == 334:
        # The server has sent details of its refusal, and waits for an empty line.
        code, text = server.docmd("")
    if code != 235:
        raise smtplib.SMTPAuthenticationError(code, text)


def _answer(code: int, text: bytes | str) -> str:
    words = text.decode(errors="replace") if isinstance(text, bytes) else text
    return f"{code} {' '.join(words.split())[:300]}"


def _explain(error: Exception, settings: EmailSettings) -> str:
    if isinstance(error, smtplib.SMTPResponseException):
        answer = _answer(error.smtp_code, error.smtp_error)
        if "5.7.30" in answer or "5.7.139" in answer:
            return f"{answer}. Microsoft 365 takes no password here: use [email.oauth2] or a plant relay."
        if isinstance(error, smtplib.SMTPAuthenticationError):
            return f"the sign-in was refused: {answer}"
        if error.smtp_code == 530:
            return f"{answer}. It wants a sign-in or encryption: see security, username and password."
        return f"it answered {answer}"
    if isinstance(error, ssl.SSLCertVerificationError):
        return (
            f"its certificate is not trusted ({error.verify_message}). "
            "Use the host name that it bears, and give the plant's own authority as ca_file."
        )
    if isinstance(error, ssl.SSLError):
        return f'TLS failed ({error.reason}). Port 465 takes security = "tls", and port 587 "starttls".'
    if isinstance(error, smtplib.SMTPNotSupportedError):
        if "STARTTLS" in str(error):
            return 'it does not offer STARTTLS. For an open plant relay, set security = "none".'
        return "it does not offer a sign-in. For an open plant relay, leave the password out."
    if isinstance(error, TimeoutError) or "timed out" in str(error):
        return f"no answer in {settings.timeout_s:g} s"
    return getattr(error, "strerror", None) or str(error)
