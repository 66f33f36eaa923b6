"""Sessions or their report as a file. A process of its own makes it, so that no download can slow the monitor."""

import asyncio
import json
import logging
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Annotated, Literal

from fastapi import APIRouter, Depends, HTTPException, Query, Request, Response
from fastapi.responses import FileResponse
from starlette.types import Receive, Scope, Send

from ultradian.scratch import scratch_folder
from ultradian.server.dispatcher import Dispatcher
from ultradian.server.journal.store import Store
from ultradian.server.web.routes.data import find_session

log = logging.getLogger(__name__)

Format = Literal["edf", "bdf", "csv", "parquet", "report"]

WARNINGS_HEADER = "Ultradian-Warnings"
_LONGEST_WARNINGS_BYTES = 3000  # nginx refuses an answer whose headers pass 4 KB
_SHORTEST_WARNING_LETTERS = 200
_MOST_WARNINGS = 50
_CUT_SHORT = "These warnings were cut short. Make the file on the command line to read them whole."
_POLL_S = 0.1
_CLIENT_CLOSED_REQUEST = 499


class Download:
    """One file in the making, with the temporary folder and the process that it takes."""

    def __init__(self, request: Request) -> None:
        self.warnings: list[str] = []
        self._request = request
        self._folder = Path(tempfile.mkdtemp(prefix="ultradian-download-", dir=scratch_folder()))
        self._process: subprocess.Popen[bytes] | None = None

    async def make(self, form: Format, session_flags: list[str]) -> Path:
        """Run the command that writes the file, and return its path. Tables, and many signal files, are zipped."""
        is_one_file = form in ("edf", "bdf") and "--all" not in session_flags
        out = self._folder / (f"session.{form}" if is_one_file else "session")
        command = ["analyze"] if form == "report" else ["export", f"--format={form}"]
        self.warnings = await self._run("ultradian", "--quiet", *command, *session_flags, f"--out={out}")
        if is_one_file:
            return out
        if form == "report":
            return out / "report.html"
        archive = out.with_suffix(".zip")
        await self._run("zipfile", "--create", str(archive), *sorted(map(str, out.iterdir())))
        return archive

    async def _run(self, module: str, *arguments: str) -> list[str]:
        """Runs a Python module for as long as the client waits, and returns the lines of its standard error."""
        errors = self._folder / "errors.txt"
        own_temporary_files = dict.fromkeys(("TMPDIR", "TEMP", "TMP"), str(self._folder))
        with errors.open("wb") as file:
            # The event loop that MQTT needs on Windows has no subprocesses of its own.
            self._process = subprocess.Popen(  # noqa: ASYNC220
                [sys.executable, "-m", module, *arguments],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=file,
                env=os.environ | own_temporary_files | {"PYTHONIOENCODING": "utf-8"},
            )
        while self._process.poll() is None:
            if await self._request.is_disconnected():
                raise HTTPException(_CLIENT_CLOSED_REQUEST, "the client has gone.")
            await asyncio.sleep(_POLL_S)
        text = errors.read_text(encoding="utf-8", errors="replace").replace(f"{self._folder}{os.sep}", "")
        lines = [line.strip() for line in text.split("\n") if line.strip()]
        status = self._process.returncode
        if status == 0:
            return lines
        cause = f"Its process was ended with status {status}. The machine may be short of memory."
        if lines and status > 0:  # it stopped by itself, and said why
            cause = lines[-1]
        raise HTTPException(409, f"the file could not be made. {cause}")

    async def discard(self) -> None:
        """Ends the process and removes the folder, even if the caller is cancelled meanwhile."""
        await asyncio.shield(asyncio.get_running_loop().run_in_executor(None, self._discard))

    def _discard(self) -> None:
        if self._process:
            self._process.kill()
            self._process.wait()  # Windows removes no file that a process has open
        try:
            shutil.rmtree(self._folder)
        except OSError as error:
            log.warning("A download's folder could not be removed (%s). Delete %s.", error, self._folder)


class _DownloadResponse(FileResponse):
    """Discards the download however the sending ends. A background task would run only after a success."""

    def __init__(self, download: Download, path: Path, name: str) -> None:
        headers = {WARNINGS_HEADER: warnings_header(download.warnings)} if download.warnings else None
        super().__init__(path, headers=headers, filename=name)
        self._download = download

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        try:
            await super().__call__(scope, receive, send)
        finally:
            await self._download.discard()


def warnings_header(warnings: list[str]) -> str:
    """A JSON list of texts, in ASCII. If they are too long for a header, the longest are shortened and it says so."""
    shown = warnings[:_MOST_WARNINGS]
    while True:
        header = json.dumps(shown if shown == warnings else [*shown, _CUT_SHORT])
        if len(header) <= _LONGEST_WARNINGS_BYTES:
            return header
        longest = max(shown, key=len)
        if len(longest) > _SHORTEST_WARNING_LETTERS:
            shown[shown.index(longest)] = longest[: len(longest) * 3 // 4] + "..."
        else:
            shown.pop()


def _range_flags(
    first: Annotated[str | None, Query(alias="from")] = None,
    to: str | None = None,
    start: str | None = None,
    end: str | None = None,
) -> list[str]:
    """A range of time, written as on the command line. `start` and `end`, as other routes call them, do as well."""
    flags = []
    for flag, text in (("from", first or start), ("to", to or end)):
        if text:
            # A plus that is typed into an address arrives as a space, before a length or before a zone's offset.
            with_plus = re.sub(r"^ |(?<=:\d\d) (?=\d\d:\d\d$)", "+", text)
            flags.append(f"--{flag}={with_plus}")
    return flags


RangeFlags = Annotated[list[str], Depends(_range_flags)]


def download_routes(dispatcher: Dispatcher, store: Store, data_folder: Path) -> APIRouter:
    """One file is made at a time, and further requests wait their turn."""
    router = APIRouter(prefix="/api")
    turn = asyncio.Lock()

    async def make(request: Request, form: Format, flags: list[str], name: str) -> Response:
        download = Download(request)
        try:
            path = await download.make(form, [f"--data={data_folder}", *flags])
            return _DownloadResponse(download, path, re.sub(r"[^A-Za-z0-9_-]", "_", name) + path.suffix)
        except BaseException:
            await download.discard()
            raise

    async def respond(request: Request, form: Format, flags: list[str], name: str) -> Response:
        if any("\0" in flag for flag in flags):
            raise HTTPException(422, "a name or time holds a null character. Leave it out.")
        try:
            async with turn:
                return await make(request, form, flags, name)
        except OSError as error:
            raise HTTPException(
                503, f"the file could not be made: {error}. Check that the temporary folder has room."
            ) from None
        except asyncio.CancelledError:  # by the web server, which does not wait for a download when it stops
            raise HTTPException(503, "the monitor is stopping. Download again once it is back.") from None

    @router.get("/download")
    async def download_all(
        request: Request,
        time_range: RangeFlags,
        format: Format = "csv",
        subject: Annotated[list[str] | None, Query()] = None,
        group: str | None = None,
        session: Literal["latest", "all"] | None = None,
        lights: str | None = None,
        raw: bool = False,
    ) -> Response:
        """All subjects, or those named: a zip of their sleep by hour and by light phase, or one report of them all."""
        given = [
            ("group", group),
            ("session", session),
            ("lights", lights),
            *(("subject", one) for one in subject or ()),
        ]
        flags = [f"--{flag}={value}" for flag, value in given if value]
        if raw and format != "report":
            flags.append("--raw")
        # One process, so that the monitor keeps its other cores.
        return await respond(request, format, ["--all", "--processes=1", *flags, *time_range], group or "all-subjects")

    @router.get("/subjects/{subject:path}/download")
    async def download(
        request: Request, subject: str, format: Format, time_range: RangeFlags, session: str | None = None
    ) -> Response:
        """The session as EDF+ or BDF+, as a zip of tables, or as the report of `analyze`.

        What should be known about the file is in the header `Ultradian-Warnings`, as a JSON list of texts.
        """
        view = await asyncio.to_thread(find_session, dispatcher, store, subject, session)
        subject = view.session.subject
        flags = [f"--subject={subject}", f"--session={view.session.id}", *time_range]
        return await respond(request, format, flags, f"{subject}-{view.session.id}")

    return router
