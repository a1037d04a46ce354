"""Settings, from flags, then OPSBUS_* variables, then a TOML file."""

import difflib
import os
import tomllib
from pathlib import Path
from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta

from opsbus.bus.access import Access
from opsbus.bus.topics import check_grid_name
from opsbus.errors import InputError
from opsbus.formats.text import read_text
from opsbus.grid.dynamics import CLEARING_S, HORIZON_S
from opsbus.grid.market import ReactiveCost
from opsbus.grid.outages import MAX_LOST_LOAD_PCT
from opsbus.grid.points import Accuracy

Port = Annotated[int, Meta(ge=0, le=65535)]
Sigma = Annotated[float, Meta(ge=1e-12, le=1e6)]
Seconds = Annotated[float, Meta(gt=0, le=1e6)]
Delay = Annotated[float, Meta(ge=0, le=1e6)]

SECRETS = "nats_password", "viewer_token", "operator_token"  # never flags, and never printed


class Settings(msgspec.Struct, frozen=True, kw_only=True):
    grid: str = "main"
    nats: str | None = None
    nats_user: str | None = None
    nats_password: str | None = None
    nats_creds: str | None = None
    nats_ca: str | None = None
    nats_cert: str | None = None
    nats_key: str | None = None
    copies: Literal[1, 3, 5] = 1
    port: Port = 4222
    http_host: str = "127.0.0.1"
    http_names: str = ""
    http_cert: str | None = None
    http_key: str | None = None
    viewer_token: str | None = None
    operator_token: str | None = None
    http_port: Port = 8080
    data: str | None = None
    outages: str = "all"
    supplement: str | tuple[str, ...] = ()
    q_limits: bool = True
    controls: bool = False
    band_widening_pu: Annotated[float, Meta(ge=0, le=1)] = 0.0
    unlimited_slack: bool = False
    max_lost_load_pct: Annotated[float, Meta(ge=0, le=100)] = MAX_LOST_LOAD_PCT
    monitor: str | None = None
    area: tuple[int, ...] = ()
    min_kv: Annotated[float, Meta(ge=0)] | None = None
    known: str | None = None
    max_actions: Annotated[int, Meta(ge=1, le=100_000)] = 10
    min_move_mw: Annotated[float, Meta(ge=0, le=1e6)] = 1.0
    dynamics: str | None = None
    faults: str | None = None
    clearing_s: float = CLEARING_S
    horizon_s: float = HORIZON_S
    simplify: bool = False
    like_andes: bool = False
    opf_objective: Literal["cost", "losses", "shedding", "loadability", "collapse", "voltage"] = (
        "cost"
    )
    opf_method: Literal["interior-point", "reduced-gradient", "sqp"] = "interior-point"
    capability: str | None = None
    compensators: str | None = None
    taps: str | None = None
    reactive_cost: ReactiveCost | None = None
    target_pu: float = 1.0
    targets: str | None = None
    max_moves: Annotated[int, Meta(ge=0, le=10_000)] = 4
    max_steps: Annotated[int, Meta(ge=0, le=10_000)] = 4
    move_cost: Annotated[float, Meta(ge=0, le=1e6)] = 0.05
    workers: Annotated[int, Meta(ge=1, le=256)] | None = None
    cluster: str | None = None
    cluster_ca: str | None = None
    cluster_cert: str | None = None
    cluster_key: str | None = None
    job_limit_s: Seconds = 900.0
    deadband_pct: Annotated[float, Meta(ge=0, le=20)] = 2.0
    deadband_hold_s: Delay = 60.0
    on_delay_s: Delay = 0.0
    off_delay_s: Delay = 3.0
    least_free_mb: Annotated[float, Meta(ge=0)] = 100.0
    coordinates: str | None = None
    stale_s: Seconds = 30.0
    advice_s: Seconds = 300.0
    search_s: Seconds = 30.0
    margin_pct: Annotated[float, Meta(ge=0, le=50)] = 3.0
    points: str | None = None
    point_age_s: Seconds = 30.0
    sigma_mw: Sigma | None = None
    sigma_vm_pu: Sigma = Accuracy.sigma_vm_pu
    sigma_deg: Sigma = Accuracy.sigma_deg

    @property
    def accuracy(self) -> Accuracy:
        return Accuracy(self.sigma_mw, self.sigma_vm_pu, self.sigma_deg)

    @property
    def url(self) -> str:
        return self.nats or f"nats://127.0.0.1:{self.port}"

    @property
    def access(self) -> Access:
        files = self.nats_creds, self.nats_ca, self.nats_cert, self.nats_key
        return Access(self.url, self.nats_user, self.nats_password, *files)

    def __repr__(self) -> str:
        return f"Settings(grid={self.grid!r}, ...)"

    @property
    def near(self) -> float:
        """Of a limit's scale: an alarm whose value gets further inside than this clears at once."""
        return 3 * self.deadband_pct / 100

    @property
    def heartbeat_s(self) -> float:
        return min(1.0, self.stale_s / 4)


def load_settings(
    config: Path | None = None, defaults: Settings | None = None, **flags: object
) -> Settings:
    """A flag that is None was not given."""
    names = Settings.__struct_fields__
    given = _from_file(
        config or (Path(path) if (path := os.environ.get("OPSBUS_CONFIG")) else None)
    )
    for name in names:
        if value := os.environ.get(variable := f"OPSBUS_{name.upper()}"):
            given[name] = value, variable
        if name in SECRETS and (path := os.environ.get(f"{variable}_FILE")):
            if not (value := read_text(Path(path)).strip()):
                raise InputError(f"{path} is empty ({variable}_FILE)")
            given[name] = value, variable
        if flags.get(name) is not None:
            given[name] = flags[name], f"--{name.replace('_', '-')}"
    values = {}
    for name, (raw, origin) in given.items():
        value_or_list = _listed(raw) if name == "area" else raw
        try:
            values[name] = getattr(
                msgspec.convert({name: value_or_list}, Settings, strict=False), name
            )
        except msgspec.ValidationError as error:
            shown = "that" if name in SECRETS else repr(raw)
            raise InputError(
                f"{origin}: {shown} will not do: {str(error).partition(' - at')[0]}"
            ) from None
    settings = msgspec.structs.replace(defaults or Settings(), **values)
    check_grid_name(settings.grid)
    return settings


def _listed(raw: object) -> object:
    """`1,2`, `1 2` and a lone number are lists too."""
    if isinstance(raw, str):
        return raw.strip("[]").replace(",", " ").split()
    return [raw] if isinstance(raw, int) else raw


def read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(path))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path}: {error}") from None


def _from_file(path: Path | None) -> dict[str, tuple[object, str]]:
    given: dict[str, tuple[object, str]] = {}
    for key, value in (read_toml(path) if path else {}).items():
        name = key.replace("-", "_")
        if name not in Settings.__struct_fields__:
            close = difflib.get_close_matches(name, Settings.__struct_fields__, 1)
            hint = f"; did you mean {close[0]!r}?" if close else ""
            raise InputError(f"{path}: there is no setting {key!r}{hint}")
        given[name] = value, f"{path}, {key}"
    return given
