"""The operator's HTTP API, and its two pages."""

import asyncio
import threading
from collections.abc import Awaitable, Callable
from importlib.resources import files
from typing import Annotated, Any, TypeVar

from fastapi import APIRouter, Depends, FastAPI, Path, Query, Request, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.openapi.utils import get_openapi
from fastapi.responses import JSONResponse
from prometheus_client import CONTENT_TYPE_LATEST
from pydantic import BaseModel, ValidationError
from pydantic.json_schema import models_json_schema
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from peerwatt.chain.addresses import parse_address
from peerwatt.closing.books import Books
from peerwatt.errors import InputError, NodeError, PeerwattError
from peerwatt.files.stored import first_fault
from peerwatt.services.close_totals import CloseTotals
from peerwatt.services.messages import (
    COMMITMENTS_PATH,
    OPENINGS_PATH,
    TOTALS_PATH,
    CommitmentMessage,
    OpeningMessage,
    TotalsRequest,
)
from peerwatt.services.operator.duties import Operator
from peerwatt.services.operator.limits import BODY_SECONDS, MAX_BODY_BYTES, Allowances
from peerwatt.services.operator.lookout import Lookout
from peerwatt.services.operator.relay import Declined, Relay, too_many
from peerwatt.services.operator.statements import Auditor
from peerwatt.services.operator.totals import totals_for
from peerwatt.services.operator.views import (
    AuctionView,
    Health,
    MarketView,
    Problem,
    StatementView,
    Stored,
    TroubleView,
    describe,
)

_Message = TypeVar("_Message", bound=BaseModel)

_PROBLEMS: dict[int | str, dict[str, Any]] = {"default": {"model": Problem, "description": "Not served."}}
_SCHEMAS = "#/components/schemas/{model}"
_POLICY = "default-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
_HEADERS = {"Content-Security-Policy": _POLICY, "X-Content-Type-Options": "nosniff"}
_STRICT = "With `?strict`, a trouble also makes the status 503, for a monitor that reads nothing else."
_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript"}


def make_app(
    operator: Operator,
    statements: Auditor,
    style: str,
    lookout: Lookout,
    books: Books | None = None,
    allowances: Allowances | None = None,
) -> FastAPI:
    """`style` is the reports' style sheet, which the pages build on. `books` are a monthly market's."""
    allowances = allowances or Allowances()
    # FastAPI's own pages load their scripts from another host.
    app = FastAPI(docs_url=None, redoc_url=None, openapi_url=None)

    def spend(request: Request) -> bool:
        """A request is counted once, wherever it first costs something."""
        if not hasattr(request.state, "allowed"):
            request.state.allowed = allowances.spend(request.client.host if request.client else "")
        return bool(request.state.allowed)

    async def limited(request: Request) -> None:
        if not spend(request):
            raise too_many()

    async def decline(request: Request, error: Exception) -> Response:
        declined = _as_declined(error)
        # A member who is only early must hear so, or it would give up on the relay.
        if not spend(request) and declined.status != 425:
            declined = too_many()
        operator.metrics.declined.labels(declined.code).inc()
        headers = {"Retry-After": "1"} if declined.status in (425, 429, 503) else {}
        problem = Problem(error=declined.code, detail=declined.detail)
        return JSONResponse(problem.model_dump(), declined.status, headers | _HEADERS)

    for kind in (Declined, PeerwattError, HTTPException):
        app.add_exception_handler(kind, decline)
    app.include_router(_relaying(operator, spend), responses=_PROBLEMS)
    app.include_router(
        _reading(operator, statements, lookout, books), dependencies=[Depends(limited)], responses=_PROBLEMS
    )
    app.include_router(_monitoring(operator, lookout))
    app.include_router(_pages(_openapi(app), style), dependencies=[Depends(limited)], include_in_schema=False)
    return app


def _relaying(operator: Operator, spend: Callable[[Request], bool]) -> APIRouter:
    router, relay = APIRouter(), Relay(operator.market, operator.watch, operator.store)

    def add(path: str, kind: str, model: type[_Message], take: Callable[..., bool]) -> None:
        async def receive(request: Request, response: Response) -> Stored:
            message = await _read(request, model)
            if await run_in_threadpool(take, message, lambda: spend(request)):
                operator.metrics.stored.labels(kind).inc()
            else:
                spend(request)
                response.status_code = 200
            return Stored()

        router.post(
            path,
            operation_id=f"post_{kind}",
            summary=f"Hand in a member's {kind}",
            description=model.__doc__,
            status_code=201,
            response_description="Stored.",
            responses={200: {"model": Stored, "description": "A repeat, which changes nothing."}},
            openapi_extra=_taking(model),
        )(receive)

    add(COMMITMENTS_PATH, "commitment", CommitmentMessage, relay.take_commitment)
    add(OPENINGS_PATH, "opening", OpeningMessage, relay.take_opening)
    return router


def _reading(operator: Operator, statements: Auditor, lookout: Lookout, books: Books | None) -> APIRouter:
    router, store = APIRouter(), operator.store
    lock, latest = threading.Lock(), list[tuple[object, MarketView]]()

    @router.get("/v1/market", operation_id="get_market", summary="The phase, and recent auctions")
    def market() -> MarketView:
        overview, caption = lookout.overview(), lookout.caption()
        with lock:
            head = operator.watch.look().head
            key = head, store.next_block, overview, caption
            if not latest or latest[0][0] != key:
                recent = [AuctionView(**one) for one in store.auctions()]
                latest[:] = [(key, describe(operator.market, head, recent, overview, caption))]
            return latest[0][1]

    @router.get("/v1/statements/{member}", operation_id="get_statement", summary="A member's statement")
    def statement(member: Annotated[str, Path(description="The member's address.")]) -> StatementView:
        """Answers 503 with the error "auditing" until the first audit is done."""
        address = parse_address(member)
        if not store.is_known(address):
            raise Declined(404, "not_member", "no member has had this address")
        audited, busy = statements.latest()
        if audited and address in audited.statements:
            return StatementView(
                block=audited.block,
                audit_ok=audited.ok,
                statement=dict(audited.statements[address]),
                months=audited.months.get(address, []),
                closes=audited.closes.get(address, []),
            )
        if busy:
            raise Declined(503, "auditing", "the market is being audited: ask again in a moment")
        raise Declined(503, "unavailable", "no audit covers this member yet: ask again in a minute")

    @router.post(
        TOTALS_PATH,
        operation_id="post_totals",
        summary="A close's totals, for a member",
        description=TotalsRequest.__doc__,
        openapi_extra=_taking(TotalsRequest),
    )
    async def totals(request: Request, response: Response) -> CloseTotals:
        asked = await _read(request, TotalsRequest)
        response.headers["Cache-Control"] = "no-store"
        return await run_in_threadpool(totals_for, asked, operator.market, operator.watch, books)

    return router


def _monitoring(operator: Operator, lookout: Lookout) -> APIRouter:
    router = APIRouter()
    unwell: dict[int | str, dict[str, Any]] = {503: {"model": Health, "description": "It cannot."}}

    @router.get("/health", operation_id="get_health", summary="Whether it can work", responses=unwell)
    def health(
        response: Response, strict: Annotated[str | None, Query(description=_STRICT)] = None
    ) -> Health:
        problems, names = operator.problems(), lookout.caption().names
        troubles = [
            TroubleView(kind=kind, text=text, members=[names.get(member, member) for member in members])
            for kind, text, members, _ in lookout.overview().troubles
        ]
        is_strict = strict is not None and strict.lower() not in ("0", "false", "no")
        response.status_code = 503 if problems or (troubles and is_strict) else 200
        return Health(ok=not problems, problems=problems, troubles=troubles)

    @router.get("/metrics", operation_id="get_metrics", summary="Prometheus metrics", response_class=Response)
    def metrics() -> Response:
        return Response(operator.metrics.text(), media_type=CONTENT_TYPE_LATEST)

    return router


def _pages(openapi: dict[str, Any], style: str) -> APIRouter:
    router, folder = APIRouter(), files("peerwatt.services.operator").joinpath("assets")

    def constant(response: Response) -> Callable[[], Awaitable[Response]]:
        async def answer() -> Response:
            return Response(response.body, media_type=response.media_type, headers=_HEADERS)

        return answer

    names = {"/": "live.html", "/docs": "docs.html"}
    names |= {f"/assets/{name}": name for name in ("pages.css", "elements.js", "live.js", "docs.js")}
    for path, name in names.items():
        text = (style if name.endswith(".css") else "") + folder.joinpath(name).read_text(encoding="utf-8")
        router.get(path)(constant(Response(text, media_type=_TYPES[name.partition(".")[2]])))
    router.get("/openapi.json")(constant(JSONResponse(openapi)))
    return router


def _openapi(app: FastAPI) -> dict[str, Any]:
    """FastAPI cannot see the requests' models, since `_read` parses them, and it never answers 422."""
    document = get_openapi(title="Peerwatt operator", version="1", routes=app.routes)
    _, requests = models_json_schema(
        [(model, "validation") for model in (CommitmentMessage, OpeningMessage, TotalsRequest)],
        ref_template=_SCHEMAS,
    )
    document["components"]["schemas"] |= requests["$defs"]
    return document


def _taking(model: type[BaseModel]) -> dict[str, Any]:
    content = {"application/json": {"schema": {"$ref": _SCHEMAS.format(model=model.__name__)}}}
    return {"requestBody": {"required": True, "content": content}}


async def _read(request: Request, model: type[_Message]) -> _Message:
    """Stops reading at the limit, whatever length the request claims."""
    too_large = Declined(413, "too_large", f"a request's body has at most {MAX_BODY_BYTES} bytes")
    if int(request.headers.get("content-length", 0)) > MAX_BODY_BYTES:
        raise too_large
    body = b""
    try:
        async with asyncio.timeout(BODY_SECONDS):
            async for chunk in request.stream():
                if len(body := body + chunk) > MAX_BODY_BYTES:
                    raise too_large
    except (TimeoutError, ClientDisconnect):
        raise Declined(408, "too_slow", f"the request's body did not come in {BODY_SECONDS} s") from None
    try:
        return model.model_validate_json(body)
    except ValidationError as error:
        raise Declined(400, "malformed", first_fault(error)) from None


def _as_declined(error: Exception) -> Declined:
    if isinstance(error, Declined):
        return error
    if isinstance(error, HTTPException):
        return Declined(error.status_code, "no_such_route", "there is no such route or method: see /docs")
    if isinstance(error, InputError):
        return Declined(400, "malformed", str(error))
    # The error's own words could name the operator's nodes or files.
    part = "node" if isinstance(error, NodeError) else "store"
    return Declined(503, "unavailable", f"the operator cannot use its {part} just now")
