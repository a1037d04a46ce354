"""Where a NATS server is, and how we prove who we are."""

import re
import ssl
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from opsbus.errors import InputError


@dataclass(frozen=True)
class Access:
    url: str = field(repr=False)  # or several, with commas between
    user: str | None = None
    password: str | None = field(default=None, repr=False)
    creds: str | None = None  # files, like the next three
    ca: str | None = None
    cert: str | None = None
    key: str | None = None

    def options(self) -> dict[str, Any]:
        """For nats-py's `connect`. Each user has inboxes of its own, which others may not read."""
        options: dict[str, Any] = {"servers": _addresses(self.url)}
        if self.user:
            inbox = re.sub(r"[^\w-]", "_", self.user, flags=re.ASCII)
            options |= {
                "user": self.user,
                "password": self.password or "",
                "inbox_prefix": f"_INBOX_{inbox}",
            }
        if self.creds:
            if not Path(self.creds).is_file():
                raise InputError(f"{self.creds}: no such file (nats_creds)")
            options["user_credentials"] = self.creds
        if self.ca or self.cert:
            options["tls"] = tls_context(ssl.Purpose.SERVER_AUTH, self.ca, self.cert, self.key)
            options["servers"] = [f"tls://{url.rpartition('://')[2]}" for url in options["servers"]]
        return options


def tls_context(
    purpose: ssl.Purpose, ca: str | None, cert: str | None, key: str | None
) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(purpose, cafile=ca)
        if cert:
            context.load_cert_chain(cert, key)
    except OSError as error:
        files = ", ".join(filter(None, (ca, cert, key)))
        raise InputError(f"cannot use {files} for TLS: {error.strerror}") from None
    return context


def without_secrets(url: str) -> str:
    parts = (address.rpartition("://") for address in _addresses(url))
    return ",".join(f"{scheme or 'nats'}://{rest.rpartition('@')[2]}" for scheme, _, rest in parts)


def _addresses(url: str) -> list[str]:
    """A password may hold a comma, so only one before a scheme divides."""
    return re.split(r",\s*(?=\w+://)", url)
