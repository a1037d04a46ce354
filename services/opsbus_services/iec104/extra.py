"""Says how to get c104, before anything imports it."""

from opsbus.errors import InputError


def require_c104() -> None:
    try:
        import c104  # noqa: F401
    except ImportError as error:
        raise InputError(
            f"IEC 104 needs the extra `iec104`: pip install 'opsbus[iec104]' ({error})"
        ) from None
