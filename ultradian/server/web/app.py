"""The web application: all routes behind one gate."""

import mimetypes
from collections.abc import Callable
from importlib.metadata import version

from fastapi import FastAPI, Request, Response, WebSocket
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from fastapi.staticfiles import StaticFiles
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, generate_latest

from ultradian.errors import InputError, quoted
from ultradian.server.admin.deleting import Deleter
from ultradian.server.admin.reloading import Reloader
from ultradian.server.config import Config
from ultradian.server.dispatcher import Dispatcher
from ultradian.server.journal.records import DamagedStoreError
from ultradian.server.journal.store import Store
from ultradian.server.notify.pager import Pager
from ultradian.server.problems import Problems
from ultradian.server.web.access import Gate, Tokens
from ultradian.server.web.hub import Hub
from ultradian.server.web.pages import DASHBOARD, page_routes
from ultradian.server.web.routes.actions import alert_routes, session_routes, silence_routes
from ultradian.server.web.routes.admin import archive_routes, deletion_routes, reload_routes
from ultradian.server.web.routes.dashboard import dashboard_routes
from ultradian.server.web.routes.data import data_routes, drawing_routes
from ultradian.server.web.routes.downloads import download_routes
from ultradian.server.web.routes.measures import measure_routes
from ultradian.server.web.routes.review import review_routes
from ultradian.server.web.routes.triggers import trigger_routes
from ultradian.server.web.websocket import serve_updates


def build_app(
    *,
    config: Config,
    tokens: Tokens,
    store: Store,
    dispatcher: Dispatcher,
    hub: Hub,
    pager: Pager,
    reloader: Reloader,
    deleter: Deleter,
    problems: Problems,
    metrics_registry: CollectorRegistry,
    troubles: Callable[[], list[str]],
) -> FastAPI:
    """Each group of routes is given only what it needs. `troubles` says why the service is not healthy."""
    # FastAPI's own documentation pages load their scripts from a CDN, so they stay off.
    app = FastAPI(title="Ultradian", version=version("ultradian"), docs_url=None, redoc_url=None)
    mimetypes.add_type("text/javascript", ".js")  # Windows can map it to plain text, which browsers refuse
    _explain_errors(app, problems)

    @app.get("/healthz")
    async def health() -> Response:
        """200 while input can be received, analysed and stored, or else 503 with the reasons."""
        reasons = troubles()
        return JSONResponse({"ok": not reasons, "reasons": reasons}, 503 if reasons else 200)

    @app.get("/metrics")
    async def metrics() -> Response:
        """Prometheus text."""
        return Response(generate_latest(metrics_registry), media_type=CONTENT_TYPE_LATEST)

    @app.websocket("/ws")
    async def updates(socket: WebSocket) -> None:
        await serve_updates(socket, hub, store, problems, config.file.limits.clients)

    app.include_router(page_routes(tokens))
    app.include_router(data_routes(dispatcher, store))
    app.include_router(drawing_routes(dispatcher, store))
    app.include_router(dashboard_routes(dispatcher, store))
    app.include_router(measure_routes())
    app.include_router(alert_routes(dispatcher, store.journal, pager))
    app.include_router(silence_routes(dispatcher))
    app.include_router(session_routes(dispatcher))
    app.include_router(review_routes(dispatcher, store))
    app.include_router(trigger_routes(dispatcher, store))
    app.include_router(archive_routes(dispatcher))
    app.include_router(deletion_routes(deleter))
    app.include_router(reload_routes(reloader))
    app.include_router(download_routes(dispatcher, store, config.data))
    app.mount("/static", StaticFiles(directory=DASHBOARD))
    app.add_middleware(Gate, tokens=tokens, server=config.file.server, report=problems.add)
    return app


def _explain_errors(app: FastAPI, problems: Problems) -> None:
    """Answer each with one sentence under `detail`."""

    @app.exception_handler(InputError)
    async def bad_input(_request: Request, error: InputError) -> Response:
        return JSONResponse({"detail": str(error)}, 400)

    @app.exception_handler(DamagedStoreError)
    async def damaged_store(_request: Request, error: DamagedStoreError) -> Response:
        problems.add_damage(error)
        return JSONResponse({"detail": str(error)}, 500)

    @app.exception_handler(RequestValidationError)
    async def bad_request(_request: Request, error: RequestValidationError) -> Response:
        first = error.errors()[0]
        return JSONResponse({"detail": f"{quoted(first['loc'][-1])}: {first['msg']}."}, 422)
