import os
import re
import shutil
import time
from datetime import UTC, datetime, timedelta

import pytest
import trustme
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from pydantic import ValidationError

from loopmonitor import InputError, SourceError, Window
from loopmonitor.testing.connectors import START_S
from loopmonitor_opcua._certificates import check_server, der
from loopmonitor_opcua._settings import OpcUaSettings
from opcua_rig import PASSWORD, USER
from source_rig import connector_for, write_toml


def setpoint(url, **keys):
    with connector_for("opcua", url=url, retries=0, **keys) as connector:
        return connector.read(["FIC101.SP"], Window(START_S, START_S + 1))["FIC101.SP"].value.tolist()


@pytest.mark.parametrize(
    "keys",
    [{"policy": "Basic256Sha256"}, {"policy": "Aes128Sha256RsaOaep"}, {}, {"security": "sign"}],
    ids=str,
)
def test_a_pinned_server_is_read(server, identity, keys):
    assert setpoint(server.url, server_certificate=str(server.certificate), **identity, **keys) == [50]


def test_a_folder_of_trusted_certificates_may_hold_stray_files(server, identity, tmp_path):
    shutil.copy(server.certificate, tmp_path)
    (tmp_path / "certificate.pem.mutex").touch()
    assert setpoint(server.url, trusted=str(tmp_path), **identity) == [50]


def test_an_untrusted_server_never_sees_the_login(server, identity, tmp_path):
    server.users.logins.clear()
    for trust, cause in (
        ({}, "none is pinned"),
        ({"server_certificate": identity["certificate"]}, "differs from the one that is pinned"),
        ({"server_fingerprint": "ab" * 32}, "differs from the one that is pinned"),
        ({"trusted": str(tmp_path)}, "neither it nor"),
    ):
        with pytest.raises(SourceError, match=f"not trusted: .*{cause}"):
            setpoint(server.url, username=USER, password=PASSWORD, **identity, **trust)
    assert server.users.logins == []


def test_a_wrong_password_is_tried_once_and_not_shown(server, identity):
    keys = {"server_certificate": str(server.certificate), "username": USER, **identity}
    assert setpoint(server.url, password=PASSWORD, **keys) == [50]
    server.users.logins.clear()
    connector = connector_for("opcua", url=server.url, password="wrong-horse", **keys)
    with connector, pytest.raises(SourceError, match="refused the login") as refusal:
        connector.tags()
    assert "wrong-horse" not in str(refusal.value)
    assert server.users.logins == [USER]


def test_a_password_is_sent_unprotected_only_when_allowed(server):
    url = server.url.replace("//", f"//{USER}:{PASSWORD}@")
    server.users.logins.clear()
    with pytest.raises(SourceError, match="the password was not sent"):
        setpoint(url)
    assert server.users.logins == []
    assert setpoint(url, allow_plain_password=True) == [50]
    assert server.users.logins == [USER]


def test_the_documented_steps_lead_to_an_encrypted_login_on_node_opcua(node_url, node_folder, cli, tmp_path):
    made = cli("opcua", "certificate", "--host", "localhost", "--json").json
    assert os.name == "nt" or (tmp_path / made["private_key"]).stat().st_mode & 0o077 == 0
    assert "exists" in cli("opcua", "certificate", status=2).stderr
    source = {"connector": "opcua", "url": node_url, "username": USER, "password": PASSWORD, "retries": 0}
    source |= {key: made[key] for key in ("certificate", "private_key")}

    def check(status):
        return cli(
            "check", write_toml(tmp_path / "plant.toml", {"sources.plc": source}), status=status
        ).output

    source["server_fingerprint"] = re.search(r'server_fingerprint = "(\w+)"', check(1))[1]
    own = x509.load_pem_x509_certificate((node_folder / "pki/own/certs/certificate.pem").read_bytes())
    assert source["server_fingerprint"] == own.fingerprint(hashes.SHA256()).hex()
    assert "trust our certificate" in check(1)
    for rejected in (node_folder / "pki/rejected").glob("*.pem"):
        rejected.rename(node_folder / "pki/trusted/certs" / rejected.name)
    for _ in range(20):  # the server notices the move in its own time
        try:
            keys = {key: value for key, value in source.items() if key not in ("connector", "retries")}
            assert setpoint(**keys) == [50]
            break
        except SourceError:
            time.sleep(0.5)
    assert "loop FIC101" in check(0)


def test_an_authority_vouches_only_for_the_right_host_in_date_and_not_revoked(identity, tmp_path):
    authority, now = trustme.CA(), datetime.now(UTC)
    authority.cert_pem.write_to_path(tmp_path / "authority.pem")
    settings = OpcUaSettings(url="opc.tcp://plc1.example", trusted=".", **identity)

    def issued(by=authority, host="plc1.example", **dates):
        return x509.load_pem_x509_certificate(by.issue_cert(host, **dates).cert_chain_pems[0].bytes())

    def check(certificate):
        return check_server(der(certificate) + b"the rest of the chain", "plc1.example", settings, tmp_path)

    good = issued()
    assert check(good) == der(good)
    issuer = x509.load_pem_x509_certificate(authority.cert_pem.bytes()).subject
    revoked = x509.RevokedCertificateBuilder(good.serial_number, now).build()
    key = serialization.load_pem_private_key(authority.private_key_pem.bytes(), None)
    listed = x509.CertificateRevocationListBuilder(issuer, now, now + timedelta(1), [], [revoked])
    (tmp_path / "a.crl").write_bytes(
        listed.sign(key, hashes.SHA256()).public_bytes(serialization.Encoding.DER)
    )
    for certificate, cause in (
        (good, "revokes it"),
        (issued(by=trustme.CA()), "neither it nor"),
        (issued(host="plc2.example"), "not for plc1.example"),
        (issued(not_after=now - timedelta(1)), "valid only from"),
    ):
        with pytest.raises(SourceError, match=cause):
            check(certificate)


def test_a_wrong_key_or_certificate_file_is_named(server, identity):
    for keys, cause in (
        ({"private_key": str(server.certificate.with_suffix(".pem"))}, "not the RSA key"),
        ({"private_key": identity["certificate"]}, "not a private key"),
        ({"certificate": "absent.der"}, "absent.der"),
    ):
        with pytest.raises(InputError, match=cause):
            setpoint(server.url, **identity | keys)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"url": "http://plc"}, "like opc.tcp"),
        ({"url": "opc.tcp://me:hunter2@plc:port"}, "like opc.tcp"),
        ({"security": "none", "server_fingerprint": "ab" * 32}, "cannot be checked"),
        ({"server_certificate": "plc.der"}, "needs `certificate`"),
        ({"server_fingerprint": "ab" * 20}, "SHA-256"),
        ({"password": "hunter2"}, "needs a `username`"),
    ],
)
def test_settings_that_cannot_work_are_refused(keys, cause):
    with pytest.raises(ValidationError, match=cause) as refusal:
        OpcUaSettings(**{"url": "opc.tcp://plc"} | keys)
    assert "hunter2" not in str(refusal.value)
