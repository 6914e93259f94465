"""Making the client's certificate, and deciding whether a server's is to be trusted.

asyncua accepts any server certificate unless told otherwise, so the decision is made here, before a secure
channel is opened, and the channel is then pinned to the certificate that passed.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import TypeVar

from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from loopmonitor import InputError, ServiceError, SourceError
from loopmonitor_opcua._settings import OpcUaSettings

T = TypeVar("T")


def make_certificate(folder: Path, host: str, days: int) -> tuple[Path, Path]:
    """Write a self-signed application certificate (OPC UA Part 6, 6.2.2) and its key. Replaces nothing."""
    certificate_path, key_path = folder / "client.der", folder / "client.pem"
    for path in (certificate_path, key_path):
        if path.exists():
            raise InputError(f"{path} exists, and a server may already trust it; choose another --out")
    key = rsa.generate_private_key(public_exponent=65537, key_size=2048)
    name = x509.Name(
        [
            x509.NameAttribute(NameOID.COMMON_NAME, f"loopmonitor@{host}"[:64]),
            x509.NameAttribute(NameOID.ORGANIZATION_NAME, "loopmonitor"),
        ]
    )
    try:
        names = [x509.UniformResourceIdentifier(f"urn:{host}:loopmonitor"), x509.DNSName(host)]
    except ValueError:
        raise InputError(f"{host!r} cannot stand in a certificate; give a plain name with --host") from None
    usage = x509.KeyUsage(
        digital_signature=True,
        content_commitment=True,
        key_encipherment=True,
        data_encipherment=True,
        key_agreement=False,
        key_cert_sign=True,
        crl_sign=False,
        encipher_only=False,
        decipher_only=False,
    )
    now = datetime.now(UTC)
    certificate = (
        x509.CertificateBuilder(name, name, key.public_key(), x509.random_serial_number())
        .not_valid_before(now - timedelta(days=1))  # a controller's clock is often hours out
        .not_valid_after(now + timedelta(days=days))
        .add_extension(x509.SubjectAlternativeName(names), critical=False)
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.ExtendedKeyUsage([ExtendedKeyUsageOID.CLIENT_AUTH]), critical=False)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
        .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(key.public_key()), critical=False)
        .sign(key, hashes.SHA256())
    )
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with open(key_path, "xb", opener=lambda path, flags: os.open(path, flags, 0o600)) as file:
            file.write(_key_bytes(key, serialization.Encoding.PEM))
        certificate_path.write_bytes(der(certificate))
    except OSError as error:
        raise ServiceError(f"{folder}: cannot be written: {error.strerror}") from None
    return certificate_path, key_path


def der(certificate: x509.Certificate) -> bytes:
    return certificate.public_bytes(serialization.Encoding.DER)


def _key_bytes(key: rsa.RSAPrivateKey, encoding: serialization.Encoding) -> bytes:
    return key.private_bytes(encoding, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())


def fingerprint(certificate: x509.Certificate) -> str:
    return certificate.fingerprint(hashes.SHA256()).hex()


def thumbprint(certificate: x509.Certificate) -> str:
    """The SHA-1 digest, which is what most servers show. It is for the eye, and never decides trust."""
    return certificate.fingerprint(hashes.SHA1()).hex().upper()


def _load(path: Path, what: str, from_pem: Callable[[bytes], T], from_der: Callable[[bytes], T]) -> T:
    try:
        content = path.read_bytes()
        return from_pem(content) if b"-----BEGIN" in content else from_der(content)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except (ValueError, TypeError):
        raise InputError(f"{path}: not {what}") from None


def load_certificate(path: Path) -> x509.Certificate:
    what = "a certificate in DER or PEM form"
    return _load(path, what, x509.load_pem_x509_certificate, x509.load_der_x509_certificate)


def client_identity(settings: OpcUaSettings, folder: Path) -> tuple[bytes, bytes, str]:
    """The client's certificate and key, both as DER, and the application URI that the certificate names."""
    certificate_path, key_path = folder / str(settings.certificate), folder / str(settings.private_key)
    certificate = load_certificate(certificate_path)
    secret = settings.private_key_password
    password = secret.get_secret_value().encode() if secret else None
    if not key_path.is_file():
        raise InputError("`private_key` names no file")
    key = _load(
        key_path,
        "a private key, or `private_key_password` does not fit it",
        lambda content: serialization.load_pem_private_key(content, password),
        lambda content: serialization.load_der_private_key(content, password),
    )
    if not isinstance(key, rsa.RSAPrivateKey) or key.public_key() != certificate.public_key():
        raise InputError(f"`private_key` is not the RSA key of {certificate_path}")
    if not (uris := _names(certificate).get_values_for_type(x509.UniformResourceIdentifier)):
        raise InputError(f"{certificate_path}: names no application URI, which OPC UA requires")
    if not _in_date(certificate):
        raise InputError(f"{certificate_path}: {_dates(certificate)}; make a new one")
    return der(certificate), _key_bytes(key, serialization.Encoding.DER), uris[0]


def check_server(chain: bytes, host: str, settings: OpcUaSettings, folder: Path) -> bytes:
    """The server's own certificate, which heads `chain`, if the settings trust it. Raises `SourceError`."""
    try:
        certificate = x509.load_der_x509_certificate(chain[: int.from_bytes(chain[2:4], "big") + 4])
    except ValueError:
        raise SourceError("the server sent no readable certificate") from None
    pins = {settings.server_fingerprint} if settings.server_fingerprint else set()
    if settings.server_certificate:
        pins.add(fingerprint(load_certificate(folder / settings.server_certificate)))
    if fingerprint(certificate) in pins:
        doubt = None
    elif settings.trusted:
        doubt = _doubt(certificate, host, folder / settings.trusted)
    else:
        doubt = "it differs from the one that is pinned" if pins else "none is pinned or trusted yet"
    if doubt:
        raise SourceError(
            f"the server's certificate is not trusted: {doubt}. It is for "
            f"{certificate.subject.rfc4514_string()!r}, with the thumbprint {thumbprint(certificate)}. "
            "If the server's own settings show that thumbprint, "
            f'set server_fingerprint = "{fingerprint(certificate)}"'
        )
    if not _in_date(certificate):
        raise SourceError(f"the server's certificate is {_dates(certificate)}; renew it on the server")
    return der(certificate)


def _doubt(certificate: x509.Certificate, host: str, folder: Path) -> str | None:
    """What speaks against a certificate, given a folder of trusted ones; None if nothing does."""
    if not folder.is_dir():
        raise InputError(f"{folder}: no such folder of trusted certificates")
    files = sorted(folder.iterdir())
    trusted = [load_certificate(f) for f in files if f.suffix.lower() in (".der", ".pem", ".crt", ".cer")]
    for path in (f for f in files if f.suffix.lower() == ".crl"):
        revoked = _load(path, "a revocation list", x509.load_pem_x509_crl, x509.load_der_x509_crl)
        listed = revoked.get_revoked_certificate_by_serial_number(certificate.serial_number)
        if revoked.issuer == certificate.issuer and listed is not None:
            return f"{path.name} revokes it"
    if certificate in trusted:
        return None
    if not any(_issued(certificate, authority) for authority in trusted):
        return f"neither it nor a valid authority that issued it is in {folder}"
    # An authority vouches for many machines, and only the name tells this one from the others.
    names = _names(certificate)
    hosts = [*names.get_values_for_type(x509.DNSName), *map(str, names.get_values_for_type(x509.IPAddress))]
    return None if host.lower() in map(str.lower, hosts) else f"it was issued for {hosts}, not for {host}"


def _issued(certificate: x509.Certificate, authority: x509.Certificate) -> bool:
    with suppress(ValueError, TypeError, InvalidSignature, x509.ExtensionNotFound):
        certificate.verify_directly_issued_by(authority)
        is_authority = authority.extensions.get_extension_for_class(x509.BasicConstraints).value.ca
        return is_authority and _in_date(authority)
    return False


def _names(certificate: x509.Certificate) -> x509.SubjectAlternativeName:
    try:
        return certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    except x509.ExtensionNotFound:
        return x509.SubjectAlternativeName([])


def _in_date(certificate: x509.Certificate) -> bool:
    return certificate.not_valid_before_utc <= datetime.now(UTC) <= certificate.not_valid_after_utc


def _dates(certificate: x509.Certificate) -> str:
    return (
        f"valid only from {certificate.not_valid_before_utc:%Y-%m-%d %H:%M} "
        f"to {certificate.not_valid_after_utc:%Y-%m-%d %H:%M} UTC"
    )
