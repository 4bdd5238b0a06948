"""The sandbox's routes, which are also the source of docs/openapi.json."""

from datetime import UTC, date, datetime
from http import HTTPStatus
from secrets import compare_digest
from typing import Annotated, Any

from fastapi import Depends, FastAPI, Header, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer

from flexops.market.json_api import BOOKS, Acceptance, Holdings, Refusal
from flexops.market.offers import Instant
from flexops.market.sandbox.ledger import Ledger, Refused
from flexops.market.transport import Revision

_REASONS_SHOWN = 20
_REFUSALS = {
    401: "The token is missing or wrong.",
    403: "The gate has closed.",
    409: "The BSP holds this revision or a higher one, under another key.",
    422: "The request is malformed, or its key was used for other content.",
}
_BEARER = HTTPBearer(auto_error=False)


def create_app(ledger: Ledger, token: str) -> FastAPI:
    def authorise(given: Annotated[HTTPAuthorizationCredentials | None, Depends(_BEARER)]) -> None:
        if not given or not compare_digest(given.credentials.encode(), token.encode()):
            raise Refused(HTTPStatus.UNAUTHORIZED, _REFUSALS[401])

    app = FastAPI(
        title="flexops BSP API",
        version="1",
        description="How a site's offers reach its balancing service provider (BSP).",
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
        now: Annotated[
            Instant | None,
            Header(alias="Sandbox-Time", description="Sandbox only: the time to use instead of the clock's."),
        ] = None,
    ) -> Acceptance:
        """Replace the standing book of a site, day and product. A repeated key changes nothing."""
        return ledger.take(revision, key, now or datetime.now(UTC))

    @app.get(BOOKS, operation_id="listBooks", responses=_documented(401, 422))
    def list_books(site: str | None = None, day: date | None = None, product: str | None = None) -> Holdings:
        """Every accepted revision that matches, with its receipt. This works after the gate too."""
        return Holdings(revisions=tuple(ledger.held(site, day, product)))

    @app.exception_handler(Refused)
    def refused(_: Request, error: Refused) -> JSONResponse:
        return _refusal(error.status, [str(error)])

    @app.exception_handler(RequestValidationError)
    def malformed(_: Request, error: RequestValidationError) -> JSONResponse:
        reasons = [
            f"{'.'.join(map(str, fault['loc']))}: {fault['msg'].removeprefix('Value error, ')}"
            for fault in error.errors()[:_REASONS_SHOWN]
        ]
        return _refusal(HTTPStatus.UNPROCESSABLE_ENTITY, reasons)

    return app


def _documented(*statuses: int) -> dict[int | str, dict[str, Any]]:
    return {status: {"model": Refusal, "description": _REFUSALS[status]} for status in statuses}


def _refusal(status: HTTPStatus, reasons: list[str]) -> JSONResponse:
    headers = {"WWW-Authenticate": "Bearer"} if status is HTTPStatus.UNAUTHORIZED else None
    return JSONResponse(Refusal(reasons=tuple(reasons)).model_dump(), status, headers)
