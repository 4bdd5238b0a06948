"""The sandbox's routes, which are also the source of docs/reference/openapi.json, and serving them."""

import secrets
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from datetime import UTC, date, datetime, time
from http import HTTPStatus
from pathlib import Path
from secrets import compare_digest
from typing import Annotated, Any

from fastapi import Depends, FastAPI, Header, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer

from flexops.core.errors import FlexopsError
from flexops.core.orders import Order
from flexops.core.wire import Instant, Label
from flexops.market.json_api import BOOKS, ORDERS, Acceptance, DayOrders, Holdings, Refusal, described
from flexops.market.sandbox.buyer import DEFAULT_GATE, Buyer, GateOf, RequestRefused, RulesOf
from flexops.market.transport import Revision
from flexops.net.hosting import hosted
from flexops.net.tokens import checked_token
from flexops.products.books import Day

_REASONS_SHOWN = 20
_REFUSALS = {
    401: "The token is missing or wrong.",
    403: "The gate has closed.",
    409: "The BSP holds this revision or a higher one, under another key.",
    422: "The request is malformed, or its key was used for other content.",
    503: "The BSP cannot answer now.",
}
_BEARER = HTTPBearer(auto_error=False)
_SandboxTime = Annotated[
    Instant | None,
    Header(alias="Sandbox-Time", description="Sandbox only: the time to use instead of the clock's."),
]


def create_app(buyer: Buyer, token: str) -> FastAPI:
    def authorise(given: Annotated[HTTPAuthorizationCredentials | None, Depends(_BEARER)]) -> None:
        if not given or not compare_digest(given.credentials.encode(), token.encode()):
            raise RequestRefused(HTTPStatus.UNAUTHORIZED, _REFUSALS[401])

    app = FastAPI(
        title="flexops BSP API",
        version="1",
        description="How a site's offers reach its balancing service provider (BSP), and its orders return.",
        dependencies=[Depends(authorise)],
        # FastAPI's documentation pages load their scripts from outside hosts.
        docs_url=None,
        redoc_url=None,
    )

    @app.post(BOOKS, status_code=201, operation_id="sendBook", responses=_documented(401, 403, 409, 422))
    def send_book(
        revision: Revision,
        key: Annotated[
            str,
            Header(
                alias="Idempotency-Key", pattern=r"^[!-~]{1,200}$", description="The same on every retry."
            ),
        ],
        now: _SandboxTime = None,
    ) -> Acceptance:
        """Replace the standing book of a site, day, product and hour. A repeated key changes nothing."""
        return buyer.take(revision, key, now or datetime.now(UTC))

    @app.get(BOOKS, operation_id="listBooks", responses=_documented(401, 422))
    def list_books(
        site: str | None = None,
        day: date | None = None,
        product: str | None = None,
        hour: Instant | None = None,
    ) -> Holdings:
        """Every accepted revision that matches, with its receipt. This works after the gate too."""
        return Holdings(revisions=tuple(buyer.held(site, day, product, hour)))

    @app.get(ORDERS, operation_id="listOrders", responses=_documented(401, 422, 503))
    def list_orders(site: Label, day: Day, now: _SandboxTime = None) -> DayOrders:
        """Every award and activation so far. Each answer replaces the one before."""
        return DayOrders(site=site, day=day, **dict(buyer.orders(site, day, now or datetime.now(UTC))))

    @app.post(
        "/v1/sandbox/activations", status_code=204, operation_id="activate", responses=_documented(401, 422)
    )
    def activate(site: Label, day: Day, activation: Order) -> None:
        """Sandbox only: activate by hand, at once. The same activation again changes nothing."""
        buyer.activate(site, day, activation)

    @app.exception_handler(FlexopsError)
    def unplayable(_: Request, error: FlexopsError) -> JSONResponse:
        return _refusal(
            HTTPStatus.SERVICE_UNAVAILABLE, [f"The sandbox cannot clear this site's market: {error}"]
        )

    @app.exception_handler(RequestRefused)
    def refused(_: Request, error: RequestRefused) -> JSONResponse:
        return _refusal(error.status, [str(error)])

    @app.exception_handler(RequestValidationError)
    def malformed(_: Request, error: RequestValidationError) -> JSONResponse:
        reasons = [described(fault) for fault in error.errors()[:_REASONS_SHOWN]]
        return _refusal(HTTPStatus.UNPROCESSABLE_ENTITY, reasons)

    return app


def _documented(*statuses: int) -> dict[int | str, dict[str, Any]]:
    return {status: {"model": Refusal, "description": _REFUSALS[status]} for status in statuses}


def _refusal(status: HTTPStatus, reasons: list[str]) -> JSONResponse:
    headers = {"WWW-Authenticate": "Bearer"} if status is HTTPStatus.UNAUTHORIZED else None
    return JSONResponse(Refusal(reasons=tuple(reasons)).model_dump(), status, headers)


@dataclass(frozen=True)
class Sandbox:
    url: str
    token: str = field(repr=False)
    buyer: Buyer

    @property
    def environment(self) -> dict[str, str]:
        """The variables by which runs find this sandbox."""
        return {"FLEXOPS_SANDBOX_URL": self.url, "FLEXOPS_SANDBOX_TOKEN": self.token}


@contextmanager
def serve(
    *,
    host: str = "127.0.0.1",
    port: int = 0,
    token: str | None = None,
    gate: time = DEFAULT_GATE,
    gate_of: GateOf | None = None,
    state: Path | None = None,
    rules_of: RulesOf | None = None,
) -> Iterator[Sandbox]:
    """A running sandbox: by default on a free loopback port, with a new token, forgetting all at the end."""
    token = checked_token(token, "The sandbox's token") if token else secrets.token_urlsafe(24)
    with (
        closing(Buyer(state, gate, gate_of, rules_of)) as buyer,
        hosted(create_app(buyer, token), "sandbox", host, port) as url,
    ):
        yield Sandbox(url, token, buyer)
