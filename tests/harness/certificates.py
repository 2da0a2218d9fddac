"""Certificates, made with the openssl command as a DBA would make them."""

import socket
import ssl
import subprocess
from dataclasses import dataclass
from pathlib import Path

import pytest


@dataclass
class Identity:
    stem: Path

    @property
    def certificate(self) -> str:
        return self.stem.with_suffix(".crt").read_text()

    @property
    def key(self) -> str:
        return self.stem.with_suffix(".key").read_text()


def issue(
    folder: Path,
    name: str,
    by: Identity | None = None,
    names: str | None = None,
    version_1: bool = False,
) -> Identity:
    """A certificate for a common name: self-signed, or else by an authority."""
    stem = folder / f"identity{len(list(folder.glob('*.key')))}"
    request = f"req -newkey rsa:2048 -nodes -subj /CN={name} -keyout {stem}.key"
    signer = f"-CA {by.stem}.crt -CAkey {by.stem}.key" if by else ""
    if version_1:
        commands = [
            f"{request} -out {stem}.csr",
            f"x509 -req -in {stem}.csr {signer} -out {stem}.crt",
        ]
    else:
        leaf = "-addext basicConstraints=CA:FALSE" if by else ""
        alternatives = f"-addext subjectAltName={names}" if names else ""
        commands = [f"{request} -x509 {signer} {leaf} {alternatives} -out {stem}.crt"]
    for command in commands:
        subprocess.run(["openssl", *command.split()], check=True, capture_output=True)
    return Identity(stem)


def assert_refuses_strangers(host: str, port: int, folder: Path, other: str | None = None) -> None:
    """Tries with no certificate, and with another authority's: `other`, with its key, if given."""
    if other is None:
        stranger = issue(folder, "job", issue(folder, "authority"), "DNS:job.lakelift.invalid")
        other = stranger.key + stranger.certificate
    (folder / "other.pem").write_text(other)
    for pem, alert in [(None, "CERTIFICATE_REQUIRED"), (folder / "other.pem", "UNKNOWN_CA")]:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
        context.set_alpn_protocols(["h2"])
        if pem:
            context.load_cert_chain(pem)
        with pytest.raises(ssl.SSLError, match=alert):
            with context.wrap_socket(socket.create_connection((host, port), 10)) as connection:
                connection.recv(1)
