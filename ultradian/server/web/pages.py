"""The dashboard's pages, and logging in and out."""

import asyncio
import time
from pathlib import Path
from urllib.parse import parse_qs

from fastapi import APIRouter, Request
from fastapi.responses import FileResponse, HTMLResponse, RedirectResponse, Response

from ultradian.server.web.access import COOKIE, COOKIE_S, Tokens

DASHBOARD = Path(__file__).parents[1] / "dashboard"
_LONGEST_FORM = 4096


def page_routes(tokens: Tokens) -> APIRouter:
    router = APIRouter(include_in_schema=False)
    form = (DASHBOARD / "login.html").read_text(encoding="utf-8")

    @router.get("/")
    async def dashboard() -> Response:
        return FileResponse(DASHBOARD / "index.html")

    @router.get("/login")
    async def login_page() -> Response:
        return HTMLResponse(form) if tokens.by_role else RedirectResponse("./", 303)

    @router.post("/login")
    async def login(request: Request) -> Response:
        body = b""
        async for piece in request.stream():
            if len(body := body + piece) > _LONGEST_FORM:
                break
        role = tokens.role_of(parse_qs(body.decode(errors="replace")).get("token", [""])[0].strip())
        if role is None:
            await asyncio.sleep(0.5)  # slows guessing
            return HTMLResponse(form.replace(" hidden>", ">"), 401)
        response = RedirectResponse("./", 303)
        cookie = tokens.cookie(role, int(time.time()) + COOKIE_S)
        response.set_cookie(
            COOKIE, cookie, COOKIE_S, httponly=True, samesite="lax", secure=request.url.scheme == "https"
        )
        return response

    @router.post("/logout")
    async def logout() -> Response:
        response = RedirectResponse("login", 303)
        response.delete_cookie(COOKIE)
        return response

    return router
