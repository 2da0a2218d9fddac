"""Certificates, made with the openssl command as a DBA would make them."""

import subprocess
from dataclasses import dataclass
from pathlib import Path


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
