"""Keeps other sites and other machines out, and bounds what a request may send."""

import hmac
from dataclasses import dataclass

from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import JSONResponse, RedirectResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

MAX_UPLOAD_BYTES = 2 << 30
MAX_JSON_BYTES = 8 << 20
_UPLOADS = ("/files", "/intake", "/grade", "/model-file", "/capacity-table", "/log")
_COOKIE = "cellsift_token"
_HEADERS = [
    (b"x-content-type-options", b"nosniff"),
    (b"x-frame-options", b"DENY"),
    (b"referrer-policy", b"same-origin"),
    (b"cache-control", b"no-store"),
]


@dataclass(frozen=True)
class Guard:
    app: ASGIApp
    host: str
    token: str | None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self.app(scope, receive, send)
            return
        request = Request(scope)
        uploading = scope["path"].endswith(_UPLOADS) and scope["path"].startswith("/api/")
        limit, received = MAX_UPLOAD_BYTES if uploading else MAX_JSON_BYTES, 0
        too_large = f"the upload is beyond the limit of {limit >> 20:,} MB. Split it."

        async def counted() -> Message:
            nonlocal received
            message = await receive()
            if (received := received + len(message.get("body", b""))) > limit:
                raise HTTPException(413, too_large)
            return message

        async def marked(message: Message) -> None:
            starts = message["type"] == "http.response.start"
            await send({**message, "headers": [*message["headers"], *_HEADERS]} if starts else message)

        declared, answer = request.headers.get("content-length", "0"), self._refusal(request)
        if not answer and declared.isdigit() and int(declared) > limit:
            answer = _refused(413, too_large)
        await (answer or self.app)(scope, counted, marked)

    def _refusal(self, request: Request) -> Response | None:
        host, origin = request.headers.get("host", ""), request.headers.get("origin")
        name = host.rpartition(":")[0] if host.rpartition(":")[2].isdigit() else host
        # A page elsewhere can point its own name at this machine; it cannot fake the name, nor know the token.
        if self.token is None and name.strip("[]").lower() not in ("127.0.0.1", "localhost", "::1", self.host):
            return _refused(400, "this server answers only at its loopback address.")
        following_link = request.method == "GET" and request.headers.get("sec-fetch-mode") == "navigate"
        elsewhere = request.headers.get("sec-fetch-site") in ("cross-site", "same-site") and not following_link
        if elsewhere or (origin is not None and origin.partition("://")[2] != host):
            return _refused(403, "requests from other sites are refused.")
        if self.token is None:
            return None
        if self._is_token(request.query_params.get("token", "")):
            response = RedirectResponse("/")
            response.set_cookie(_COOKIE, self.token, httponly=True, samesite="strict")
            return response
        offered = (request.headers.get("authorization", "").removeprefix("Bearer "), request.cookies.get(_COOKIE, ""))
        if not any(map(self._is_token, offered)):
            return _refused(401, "give the token: open /?token=…, or send Authorization: Bearer ….")
        return None

    def _is_token(self, text: str) -> bool:
        return hmac.compare_digest(text.encode(errors="replace"), (self.token or "").encode())


def _refused(status: int, detail: str) -> Response:
    return JSONResponse({"detail": detail}, status)
