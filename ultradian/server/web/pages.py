"""The dashboard's pages, and logging in and out."""

import asyncio
import time
from pathlib import Path
from urllib.parse import parse_qs

from fastapi import APIRouter, Request
from fastapi.responses import FileResponse, HTMLResponse, RedirectResponse, Response

from ultradian.server.web.access import COOKIE, COOKIE_S, Tokens

DASHBOARD = Path(__file__).parents[1] / "dashboard"
_LONGEST_FORM_BYTES = 4096
_WRONG_TOKEN_DELAY_S = 0.5  # slows guessing


async def _offered_token(request: Request) -> str:
    """What was typed into the login form."""
    body = b""
    async for piece in request.stream():
        body += piece
        if len(body) > _LONGEST_FORM_BYTES:
            break
    fields = parse_qs(body.decode(errors="replace"))
    return fields.get("token", [""])[0].strip()


def page_routes(tokens: Tokens) -> APIRouter:
    router = APIRouter(include_in_schema=False)
    form = (DASHBOARD / "login.html").read_text(encoding="utf-8")
    form_with_error = form.replace(" hidden>", ">")

    @router.get("/")
    async def dashboard() -> Response:
        return FileResponse(DASHBOARD / "index.html")

    @router.get("/login")
    async def login_page() -> Response:
        return HTMLResponse(form) if tokens.by_role else RedirectResponse("./", 303)

    @router.post("/login")
    async def login(request: Request) -> Response:
        role = tokens.role_of(await _offered_token(request))
        if role is None:
            await asyncio.sleep(_WRONG_TOKEN_DELAY_S)
            return HTMLResponse(form_with_error, 401)
        response = RedirectResponse("./", 303)
        cookie = tokens.cookie(role, int(time.time()) + COOKIE_S)
        is_https = request.url.scheme == "https"
        response.set_cookie(COOKIE, cookie, max_age=COOKIE_S, httponly=True, samesite="lax", secure=is_https)
        return response

    @router.post("/logout")
    async def logout() -> Response:
        response = RedirectResponse("login", 303)
        response.delete_cookie(COOKIE)
        return response

    return router
