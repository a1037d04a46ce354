"""What users' programs send."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

ESTIMATOR = "opsbus estimator"  # begins the `source` of the states that our estimator makes

Id = Annotated[int, Meta(ge=0, le=2**53)]
Sigma = Annotated[float, Meta(ge=0, le=1e9)]
Name = Annotated[str, Meta(max_length=200)]


class Input(Struct, kw_only=True, omit_defaults=True):
    time: Annotated[float, Meta(description="Unix seconds; ordered for each topic and source")]
    source: Name = ""
    model: Annotated[Name | None, Meta(description="Refused unless it is the running one")] = None


class Load(Input, kw_only=True):
    """New demand at any subset of buses. Without q_mvar, the power factor holds."""

    bus: list[Id]
    p_mw: list[float]
    q_mvar: list[float] | None = None


class Generation(Input, kw_only=True):
    """New outputs of any subset of units. The others share the difference."""

    gen: list[Id]
    p_mw: list[float]
    vm_pu: list[float] | None = None


class Noise(Struct, frozen=True):
    """The sigmas of a state from one scan, for every bus, branch and unit in the model's order."""

    vm_pu: list[Sigma]
    branch_mva: list[Sigma]
    gen_mw: list[Sigma]
    share: Annotated[float, Meta(gt=0, le=1, description="Of those, left by averaging")] = 1.0
    jumped_at: Annotated[float, Meta(description="The time of the grid's last real step")] = 0.0


class State(Input, kw_only=True):
    """An estimate of every energised bus. It replaces the operating point."""

    bus: list[Id]
    vm_pu: list[float]
    va_deg: list[float]
    load_p_mw: list[float] | None = None
    load_q_mvar: list[float] | None = None
    gen: list[Id] | None = None
    gen_p_mw: list[float] | None = None
    gen_q_mvar: list[float] | None = None
    tap_branch: list[Id] | None = None
    tap_ratio: list[float] | None = None
    open_branches: list[Id] | None = None
    offline_generators: list[Id] | None = None
    unobservable: Annotated[list[Id] | None, Meta(description="Buses filled in, not measured")] = (
        None
    )
    suspect_buses: Annotated[list[Id] | None, Meta(description="Whose values are in doubt")] = None
    shunt_bus: list[Id] | None = None
    shunt_mvar: Annotated[list[float] | None, Meta(description="The whole shunt, at 1 pu")] = None
    noise: Noise | None = None


class Telemetry(Input, kw_only=True):
    """Raw measurements of any subset of points, by point name or by tag."""

    points: list[str]
    values: list[float | bool | None]
    valid: list[bool | int] | None = None


class Forecast(Input, kw_only=True):
    """The demand ahead, for the tap schedule. Loads keep their shares and their power factors."""

    times: Annotated[list[float], Meta(min_length=1, max_length=2500)]
    p_mw: Annotated[
        list[float | list[float]], Meta(description="By time: the total, or a list by area or bus")
    ]
    area: list[Id] | None = None
    bus: list[Id] | None = None


class Rating(Input, kw_only=True):
    """Ratings for any subset of branches, in place of the model's until they expire."""

    branch: list[Id]
    normal_mva: list[float]
    emergency_mva: Annotated[
        list[float] | None, Meta(description="After an outage; by default, the normal rating")
    ] = None
    expires: Annotated[float | None, Meta(description="Unix seconds; by default, never")] = None


class Command(Struct, kw_only=True):
    """A request about one piece of advice or one alarm."""

    action: Literal["accept", "dismiss", "acknowledge", "shelve", "unshelve"]
    id: Annotated[str, Meta(max_length=1000)]
    user: Name = ""
    duration_s: Annotated[float, Meta(gt=0, le=7 * 86_400, description="Of a shelving")] = 3600.0


class Reply(Struct):
    """The answer to a command."""

    ok: bool
    reason: str = ""
