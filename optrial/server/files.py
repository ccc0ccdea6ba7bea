"""A read-only site with every run's results and every stage's tables, made from the store.

A file is served only if a run's record or an intact manifest names it.
"""

import base64
import hmac
import json
import re
import shutil
import tempfile
from collections.abc import Awaitable, Callable
from pathlib import Path

from starlette.applications import Starlette
from starlette.background import BackgroundTask
from starlette.middleware import Middleware
from starlette.middleware.base import BaseHTTPMiddleware
from starlette.requests import Request
from starlette.responses import FileResponse, HTMLResponse, PlainTextResponse, Response
from starlette.routing import Route

from optrial.delivery.folder import PAGES
from optrial.delivery.write_results import delivered_files, file_names, write_pages, write_table
from optrial.errors import InputError, OptrialError
from optrial.report.templates import template
from optrial.store.artifact import MANIFEST, Artifact
from optrial.store.runs import Run, find_run, input_names, manifest_of
from optrial.store.store import Store
from optrial.study.summary import answers
from optrial.text import confined

_HEADERS = {
    # The sandbox runs no script and gives a page an origin of its own, so it cannot call the API.
    "Content-Security-Policy": "sandbox allow-downloads; default-src 'none'; img-src data:;"
    " style-src 'unsafe-inline'; form-action 'none'; base-uri 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "private",
}
_SHOWN = {".html": "text/html", ".json": "application/json"}
_PREVIEW_ROWS = 20


def _page(**content: object) -> Response:
    return HTMLResponse(template(Path(__file__).with_name("files.html")).render(**content))


def _download(name: str, write: Callable[[Path], None]) -> Response:
    path = Path(tempfile.mkdtemp(prefix="optrial-"), name)
    try:
        write(path)
    except BaseException:
        shutil.rmtree(path.parent)
        raise
    return FileResponse(
        path,
        media_type=_SHOWN.get(path.suffix),
        filename=None if path.suffix in _SHOWN else name,
        background=BackgroundTask(shutil.rmtree, path.parent),
    )


class _Site:
    def __init__(self, store: Store) -> None:
        self.store = store

    def _run(self, request: Request) -> Run:
        wanted = request.path_params["run"]
        if not re.fullmatch(r"\d{8}-\d{6}-[0-9a-f]{6}", wanted):
            raise InputError("That is not the id of a run.")
        if not confined(self.store.root / "runs" / f"{wanted}.json", self.store.root).exists():
            raise InputError("The store has no such run. `optrial gc --keep` may have removed it.")
        return find_run(self.store, wanted)

    def _artifact(self, key: str, content: str) -> Artifact:
        if re.fullmatch("[0-9a-f]{20}/[0-9a-f]{20}", f"{key}/{content}") and (
            found := Artifact.intact(confined(self.store.folder(key, content), self.store.root))
        ):
            return found
        raise InputError("This stage's artifact is missing from the store, or damaged.")

    def run_page(self, request: Request) -> Response:
        run = self._run(request)
        inputs = {stage.name: input_names(self.store, run, stage) for stage in run.stages}
        files = delivered_files(self.store, run)
        return _page(run=run, answers=answers(run.result), files=files, inputs=inputs)

    def run_file(self, request: Request) -> Response:
        run = self._run(request)
        name = request.path_params["name"]
        if name not in delivered_files(self.store, run):
            raise InputError("This run delivered no such file.")
        if name in PAGES:
            made = {s.name: self._artifact(s.key, s.content) for s in run.stages}
            return _download(name, lambda path: write_pages(run, made, path.parent))
        *_, last = (s for s in run.stages if name in file_names(s.name, manifest_of(self.store, s)))
        return _download(
            name, lambda path: write_table(self._artifact(last.key, last.content), path)
        )

    def stage_page(self, request: Request) -> Response:
        artifact = self._artifact(**request.path_params)
        return _page(
            stage=artifact.manifest["stage"],
            tables=artifact.previews(_PREVIEW_ROWS),
            manifest=json.dumps(artifact.manifest, indent=1, ensure_ascii=False),
        )

    def stage_file(self, request: Request) -> Response:
        name = (given := request.path_params)["name"]
        artifact = self._artifact(given["key"], given["content"])
        if name == MANIFEST:
            return FileResponse(artifact.path / name, media_type=_SHOWN[".json"])
        if name.endswith((".parquet", ".csv")) and artifact.has(name.rpartition(".")[0]):
            return _download(name, lambda path: write_table(artifact, path))
        raise InputError("This stage has no such table.")


def files_site(store: Store, auth: str | None) -> Starlette:
    """Build the site. If `auth`, the UI's `user:password`, is given, every request needs it."""
    site = _Site(store)
    expected = b"Basic " + base64.b64encode((auth or "").encode())

    async def guard(request: Request, handle: Callable[[Request], Awaitable[Response]]) -> Response:
        given = request.headers.get("Authorization", "").encode()
        if auth and not hmac.compare_digest(given, expected):
            challenge = {"WWW-Authenticate": 'Basic realm="optrial", charset="UTF-8"'}
            return PlainTextResponse("Give the UI's user and password.", 401, challenge)
        response = await handle(request)
        response.headers.update(_HEADERS)
        return response

    return Starlette(
        routes=[
            Route("/runs/{run}/", site.run_page),
            Route("/runs/{run}/{name}", site.run_file),
            Route("/stages/{key}/{content}/", site.stage_page),
            Route("/stages/{key}/{content}/{name}", site.stage_file),
        ],
        middleware=[Middleware(BaseHTTPMiddleware, dispatch=guard)],
        exception_handlers={OptrialError: lambda _, error: PlainTextResponse(str(error), 404)},
    )
