"""The engine, the routes of a review and the command line in this process, which is much quicker than in their own."""

import asyncio

import httpx
from fastapi import FastAPI

from tests.support.bench import Bench
from ultradian.cli.main import app as command_line
from ultradian.server.dispatcher import Dispatcher
from ultradian.server.notify.silences import Silences
from ultradian.server.web.routes.actions import session_routes
from ultradian.server.web.routes.data import data_routes, drawing_routes
from ultradian.server.web.routes.review import review_routes


def command(*arguments):
    command_line(list(map(str, arguments)), standalone_mode=False)


class _InProcess(httpx.BaseTransport):
    def __init__(self, app):
        self._transport = httpx.ASGITransport(app)

    def handle_request(self, request):
        async def answer():
            response = await self._transport.handle_async_request(request)
            return httpx.Response(response.status_code, content=await response.aread())

        return asyncio.run(answer())


class Monitor(Bench):
    """Of the subject `s`. As with `Bench`, leaving it is a crash."""

    def __init__(self, folder, settings=None, **config):
        super().__init__(folder, settings, **config)
        dispatcher = Dispatcher(self.engine, Silences(self.journal))
        submit = self.engine.submit

        def submit_and_work(*arguments, **options):
            done = submit(*arguments, **options)
            self.work_off()
            return done

        self.engine.submit = submit_and_work
        app = FastAPI()
        app.include_router(data_routes(dispatcher, self.engine.store))
        app.include_router(drawing_routes(dispatcher, self.engine.store))
        app.include_router(session_routes(dispatcher))
        app.include_router(review_routes(dispatcher, self.engine.store))
        self.http = httpx.Client(base_url="http://monitor", transport=_InProcess(app), trust_env=False)

    def send(self, packets):
        self.deliver("s", packets)
        self.work_off()

    def get(self, route, **query):
        return self.http.get(f"/api/subjects/s/{route}", params=query).raise_for_status().json()

    def post(self, route, status=200, **body):
        answer = self.http.post(f"/api/subjects/s/{route}", json=body)
        assert answer.status_code == status, answer.text
        return answer.json()

    def status(self):
        (found,) = self.http.get("/api/subjects").json()
        return found

    def stages(self, **query):
        return [epoch["stage"] for epoch in self.get("hypnogram", **query)["epochs"]]
