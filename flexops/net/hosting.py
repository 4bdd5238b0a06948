"""Serving a web application from a thread. A request's token is checked, then its size, before it is read."""

import socket
from collections.abc import Iterator
from contextlib import contextmanager
from secrets import compare_digest
from threading import Thread

import uvicorn
from fastapi import FastAPI, Request
from fastapi.responses import JSONResponse
from starlette.middleware.body_limit import RequestBodyLimitMiddleware
from starlette.types import ASGIApp, Receive, Scope, Send

from flexops.core.errors import FlexopsError, InputError

WRONG_TOKEN = "The token is missing or wrong."


@contextmanager
def hosted(
    app: FastAPI, name: str, host: str, port: int, *, max_bytes: int, token: str | None
) -> Iterator[str]:
    """Its URL, once it answers. `token` is None only for a protocol that signs its messages instead."""
    config = uvicorn.Config(
        _guarded(app, max_bytes, token),
        interface="asgi3",
        lifespan="off",
        # The other parser, httptools, takes headers of any size.
        http="h11",
        ws="none",
        log_config=None,
        log_level="warning",
        timeout_graceful_shutdown=5,
    )
    with _listen(name, host, port) as listener:
        server = uvicorn.Server(config)
        url = f"http://{f'[{host}]' if ':' in host else host}:{listener.getsockname()[1]}"
        thread = Thread(target=server.run, args=([listener],), name=name, daemon=True)
        thread.start()
        try:
            while not server.started:
                thread.join(0.01)
                if not thread.is_alive():
                    raise FlexopsError(f"The {name} did not start at {url}.")
            yield url
        finally:
            server.should_exit = True
            thread.join()


def _guarded(app: FastAPI, max_bytes: int, token: str | None) -> ASGIApp:
    """FastAPI itself parses a body before it runs any dependency. The API's description is open to all."""
    limited = RequestBodyLimitMiddleware(app, max_bytes)

    async def guard(scope: Scope, receive: Receive, send: Send) -> None:
        scheme, _, given = Request(scope).headers.get("Authorization", "").partition(" ")
        if (
            token is None
            or scope["path"] == app.openapi_url
            or (scheme.lower() == "bearer" and compare_digest(given.strip().encode(), token.encode()))
        ):
            await limited(scope, receive, send)
        else:
            refusal = JSONResponse({"reasons": [WRONG_TOKEN]}, 401, {"WWW-Authenticate": "Bearer"})
            await refusal(scope, receive, send)

    return guard


def _listen(name: str, host: str, port: int) -> socket.socket:
    try:
        return socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        raise InputError(
            f"The {name} cannot listen on {host} port {port}: {error.strerror}. Choose another host or port."
        ) from None
