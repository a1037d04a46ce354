"""Who may read over HTTP, and who may change things."""

import hmac
import ipaddress
from collections.abc import Awaitable, Callable
from enum import IntEnum

import msgspec
from aiohttp import web

from opsbus.bus.inputs import Reply
from opsbus.errors import InputError
from opsbus.runtime.rate import RateLimit
from opsbus.runtime.settings import Settings

COOKIE, SHORTEST_TOKEN = "opsbus", 16
POSTS_PER_S, WRONG_TOKENS_PER_S = 1000, 5
LOOPBACK_NAMES = "localhost", "127.0.0.1", "::1"

Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]


class Role(IntEnum):
    STRANGER = 0
    VIEWER = 1
    OPERATOR = 2


ROLE = web.RequestKey("role", Role)


class Guard:
    """Without tokens, everyone is an operator, and so it listens only on loopback."""

    def __init__(self, settings: Settings) -> None:
        given = {Role.OPERATOR: settings.operator_token, Role.VIEWER: settings.viewer_token}
        self._tokens = {role: token.encode() for role, token in given.items() if token}
        self._names = {
            *LOOPBACK_NAMES,
            settings.http_host,
            *settings.http_names.lower().replace(",", " ").split(),
        }
        self._posts, self._wrong_tokens = RateLimit(POSTS_PER_S), RateLimit(WRONG_TOKENS_PER_S)
        if any(len(token) < SHORTEST_TOKEN for token in self._tokens.values()):
            raise InputError(
                f"a token needs {SHORTEST_TOKEN} characters or more; `opsbus secrets` makes some"
            )
        if not (self._tokens or is_loopback(settings.http_host)):
            raise InputError(
                f"to listen on {settings.http_host} (--http-host), "
                "set OPSBUS_OPERATOR_TOKEN or OPSBUS_VIEWER_TOKEN"
            )

    def role_of(self, token: str) -> Role:
        given = token.encode(errors="replace")
        found = [role for role, known in self._tokens.items() if hmac.compare_digest(known, given)]
        return max(found, default=Role.STRANGER) if self._tokens else Role.OPERATOR

    def needing(self, needed: Role, handle: Handler, *, is_sensitive: bool = False) -> Handler:
        """A POST is always sensitive: it must not come from another site's page."""

        async def guarded(request: web.Request) -> web.StreamResponse:
            is_post = request.method == "POST"
            if (is_post or is_sensitive) and not self._is_from_here(request):
                return refusal(
                    "requests from other origins and hosts are refused; see http_names", 403
                )
            scheme, _, bearer = request.headers.get("Authorization", "").partition(" ")
            token = (
                bearer.strip() if scheme.lower() == "bearer" else request.cookies.get(COOKIE, "")
            )
            request[ROLE] = role = self.role_of(token)
            if token and not role and needed and not self._wrong_tokens.admits():
                return refusal("too many wrong tokens", 429)
            if role < needed:
                return refusal(f"this needs the {needed.name.lower()} token", 403 if role else 401)
            if is_post and not self._posts.admits():
                return refusal(f"over the limit of {POSTS_PER_S} requests a second", 429)
            return await handle(request)

        return guarded

    def _is_from_here(self, request: web.Request) -> bool:
        """A web page can make a browser send to loopback, but cannot hide where it came from."""
        try:
            name = request.url.host
        except ValueError:
            return False
        origins = None, f"http://{request.host}", f"https://{request.host}"
        return name in self._names and request.headers.get("Origin") in origins


def is_loopback(host: str) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


def refusal(reason: str, status: int) -> web.Response:
    response = as_json(Reply(ok=False, reason=reason), status)
    if status == 401:
        response.headers["WWW-Authenticate"] = "Bearer"
    return response


def as_json(body: object, status: int = 200) -> web.Response:
    headers = {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff"}
    data = msgspec.json.encode(body)
    return web.Response(body=data, status=status, content_type="application/json", headers=headers)
