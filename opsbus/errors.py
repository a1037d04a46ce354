"""The failures that users are told about without a traceback."""


class InputError(ValueError):
    """A file, message or setting cannot be used. The text names the place and the cause."""


class NoSolutionError(RuntimeError):
    """The input is valid, but the solver found no answer. The text gives the reason."""

    details: dict[str, object] = {}  # more fields for a program that reads the failure


class ServiceError(RuntimeError):
    """Something that the live services cannot run without has gone."""
