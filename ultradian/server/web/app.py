"""The web application: all routes behind one gate."""

import mimetypes
from collections.abc import Callable
from importlib.metadata import version

from fastapi import FastAPI, Request, Response, WebSocket
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from fastapi.staticfiles import StaticFiles
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from ultradian.errors import InputError, quoted
from ultradian.server.dispatcher import Dispatcher
from ultradian.server.journal.records import DamagedStoreError
from ultradian.server.notify.pager import Pager
from ultradian.server.web.access import Gate, Tokens
from ultradian.server.web.action_routes import action_routes
from ultradian.server.web.downloads import download_routes
from ultradian.server.web.hub import Hub
from ultradian.server.web.measure_routes import measure_routes
from ultradian.server.web.metrics import Gauges, metrics_registry
from ultradian.server.web.pages import DASHBOARD, page_routes
from ultradian.server.web.routes import data_routes
from ultradian.server.web.websocket import serve_updates


def build_app(
    dispatcher: Dispatcher, hub: Hub, pager: Pager, tokens: Tokens, troubles: Callable[[], list[str]], gauges: Gauges
) -> FastAPI:
    engine = dispatcher.engine
    # FastAPI's own documentation pages load their scripts from a CDN, so they stay off.
    app = FastAPI(title="Ultradian", version=version("ultradian"), docs_url=None, redoc_url=None)
    registry = metrics_registry(engine, hub, gauges)
    mimetypes.add_type("text/javascript", ".js")  # Windows can map it to plain text, which browsers refuse

    @app.exception_handler(InputError)
    async def bad_input(_request: Request, error: InputError) -> Response:
        return JSONResponse({"detail": str(error)}, 400)

    @app.exception_handler(DamagedStoreError)
    async def damaged_store(_request: Request, error: DamagedStoreError) -> Response:
        engine.problems.add_damage(error)
        return JSONResponse({"detail": str(error)}, 500)

    @app.exception_handler(RequestValidationError)
    async def bad_request(_request: Request, error: RequestValidationError) -> Response:
        first = error.errors()[0]
        return JSONResponse({"detail": f"{quoted(first['loc'][-1])}: {first['msg']}."}, 422)

    @app.get("/healthz")
    async def health() -> Response:
        """200 while input can be received, analysed and stored, or else 503 with the reasons."""
        reasons = troubles()
        return JSONResponse({"ok": not reasons, "reasons": reasons}, 503 if reasons else 200)

    @app.get("/metrics")
    async def metrics() -> Response:
        """Prometheus text."""
        return Response(generate_latest(registry), media_type=CONTENT_TYPE_LATEST)

    @app.websocket("/ws")
    async def updates(socket: WebSocket) -> None:
        await serve_updates(socket, hub, engine)

    app.include_router(page_routes(tokens))
    app.include_router(data_routes(dispatcher))
    app.include_router(measure_routes())
    app.include_router(action_routes(dispatcher, pager))
    app.include_router(download_routes(dispatcher))
    app.mount("/static", StaticFiles(directory=DASHBOARD))
    app.add_middleware(Gate, tokens=tokens, server=engine.config.file.server, refuse=engine.refuse)
    return app
