import os
from pathlib import Path
from secrets import token_hex
from typing import Annotated

from typer import Argument

from opsbus.cli.terminal import say
from opsbus.errors import InputError

NATS_USERS = "feed", "viewer", "operator", "services", "redispatch"
OTHERS = "viewer_token", "operator_token", "grafana_password"


def secrets(folder: Annotated[Path, Argument(help="Where to keep them.")]) -> None:
    """Make the passwords and tokens that the files in deploy/ expect. Those that exist are kept."""
    try:
        folder.mkdir(mode=0o750, parents=True, exist_ok=True)
        for name in (*(f"nats_{user}" for user in NATS_USERS), *OTHERS):
            if not (folder / name).exists():
                _write(folder / name, f"s{token_hex(20)}")
        passwords = {user: (folder / f"nats_{user}").read_text().strip() for user in NATS_USERS}
        _write(
            folder / "nats.conf",
            "".join(f'{u.upper()}_PASSWORD: "{p}"\n' for u, p in passwords.items()),
        )
    except OSError as error:
        raise InputError(f"cannot write in {folder}: {error.strerror}") from None
    say(f"The secrets are in {folder}, for you and your group to read.")


def _write(path: Path, text: str) -> None:
    with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o640), "w") as file:
        file.write(text)
