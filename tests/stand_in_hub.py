"""A small Hugging Face hub on loopback, with its repositories in memory.

    with StandInHub() as hub:
        hub.add("me/pairs", {"train.jsonl": b"..."})          # kind="model" for a model
        hub.add_folder("me/tiny", folder, kind="model")
        env = os.environ | hub.environment(tmp_path)          # for a subprocess
        point_at(hub.url, tmp_path, monkeypatch)              # or for this process
        hub.files("me/pushed", kind="model")["README.md"]     # what was uploaded

Gated and private repositories, and all writing, need `TOKEN`, whose account is `USER`.
"""

import base64
import hashlib
import json
import re
import socket
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qs, unquote, urlsplit

import yaml

TOKEN = "hf_stand_in"
USER = "tester"

_API = re.compile(r"/api/(dataset|model)s/([^/]+/[^/]+)(?:/([a-z-]+)(?:/([^/]+)(?:/(.*))?)?)?")
_FILE = re.compile(r"/(?:(dataset)s/)?([^/]+/[^/]+)/resolve/(refs/convert/parquet|[^/]+)/(.+)")


def environment(url: str, home: Path, token: str | None = None) -> dict[str, str]:
    """Variables that send the Hugging Face libraries to `url` and nowhere else, with their caches in `home`."""
    return {
        "HF_ENDPOINT": url,
        "HF_HOME": str(home),
        "HF_HUB_CACHE": str(home / "hub"),
        "HF_DATASETS_CACHE": str(home / "datasets"),
        "HF_TOKEN_PATH": str(home / "token"),
        "HF_TOKEN": token or "",
        "HUGGING_FACE_HUB_TOKEN": "",
        "HF_HUB_OFFLINE": "0",
        "HF_DATASETS_OFFLINE": "0",
        "HF_HUB_DISABLE_XET": "1",
        "HF_HUB_DISABLE_TELEMETRY": "1",
        "HF_UPDATE_DOWNLOAD_COUNTS": "0",  # datasets would report each load to another host
        "DISABLE_SAFETENSORS_CONVERSION": "1",
        "NO_PROXY": "127.0.0.1",
        "no_proxy": "127.0.0.1",
    }


def point_at(url: str, home: Path, monkeypatch, token: str | None = None) -> None:
    """The same for this process, whose libraries read the environment when they were imported."""
    import datasets
    import huggingface_hub
    from huggingface_hub import HfFileSystem, constants

    for name, value in environment(url, home, token).items():
        monkeypatch.setenv(name, value)
    settings = {
        constants: {
            "ENDPOINT": url,
            "HUGGINGFACE_CO_URL_TEMPLATE": url + "/{repo_id}/resolve/{revision}/{filename}",
            "HF_HUB_CACHE": str(home / "hub"),
            "HF_TOKEN_PATH": str(home / "token"),
            "HF_HUB_OFFLINE": False,
            "HF_HUB_DISABLE_XET": True,
            "HF_HUB_DISABLE_TELEMETRY": True,
        },
        huggingface_hub.hf_api.api: {"endpoint": url},
        datasets.config: {
            "HF_ENDPOINT": url,
            "HUB_DATASETS_URL": url + "/datasets/{repo_id}/resolve/{revision}/{path}",
            "HF_DATASETS_CACHE": home / "datasets",
            "DOWNLOADED_DATASETS_PATH": home / "datasets" / "downloads",
            "HF_HUB_OFFLINE": False,
            "HF_UPDATE_DOWNLOAD_COUNTS": False,
            "USE_PARQUET_EXPORT": False,  # it asks a sub-domain of the endpoint
        },
    }
    for owner, values in settings.items():
        for name, value in values.items():
            monkeypatch.setattr(owner, name, value)
    HfFileSystem.clear_instance_cache()
    if "transformers.utils.hub" in sys.modules:  # it keeps one client, with the endpoint of its first use
        monkeypatch.setattr("transformers.utils.hub._hf_api", None, raising=False)


@contextmanager
def dead_endpoint(silent: bool = False) -> Iterator[str]:
    """The URL of a reserved loopback port that refuses connections or, if `silent`, never answers."""
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        if silent:
            reserved.listen()
        yield f"http://127.0.0.1:{reserved.getsockname()[1]}"


@dataclass
class _Repo:
    gated: bool = False
    private: bool = False
    refs: dict[str, str] = field(default_factory=dict)
    commits: dict[str, dict[str, bytes]] = field(default_factory=dict)

    def commit(self, branch: str, files: dict[str, bytes]) -> str:
        sha = hashlib.sha1(repr([branch, [(path, _oid(data)) for path, data in files.items()]]).encode()).hexdigest()
        self.commits[sha], self.refs[branch] = files, sha
        return sha


class _Refusal(Exception):
    """Holds a status, the hub's error code and any further headers."""


def _oid(data: bytes) -> str:
    return hashlib.sha1(b"blob %d\0" % len(data) + data).hexdigest()


def _listing(files: dict[str, bytes]) -> dict[str, dict]:
    found = {}
    for path, data in files.items():
        found[path] = {"type": "file", "path": path, "size": len(data), "oid": _oid(data)}
        for folder in map(str, Path(path).parents[:-1]):
            found[folder] = {"type": "directory", "path": folder, "size": 0, "oid": _oid(folder.encode())}
    return found


class StandInHub:
    def __init__(self) -> None:
        self.repos: dict[tuple[str, str], _Repo] = {}
        self.downloads: list[str] = []  # the path in its repository of each file that was fetched
        self.requests: list[str] = []
        self.outage: int | None = None  # a status to answer everything with
        self.hiccups: list[tuple[int, dict[str, str]]] = []  # a status and headers for each of the next requests
        self._server = ThreadingHTTPServer(("127.0.0.1", 0), type("Handler", (_Handler,), {"hub": self}))
        self.url = f"http://127.0.0.1:{self._server.server_port}"

    def __enter__(self) -> "StandInHub":
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._server.shutdown()
        self._server.server_close()

    def environment(self, home: Path, token: str | None = TOKEN) -> dict[str, str]:
        return environment(self.url, home, token)

    def add(self, name: str, files: dict, *, kind: str = "dataset", branch: str = "main", **access: bool) -> str:
        """Make `files` the whole content of a branch, and return the commit. `access`: gated or private."""
        repo = self.repos.setdefault((kind, name), _Repo(**access))
        return repo.commit(
            branch, {path: data.encode() if isinstance(data, str) else data for path, data in files.items()}
        )

    def add_folder(self, name: str, folder: Path, **options) -> str:
        paths = (path for path in folder.rglob("*") if path.is_file())
        return self.add(name, {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}, **options)

    def files(self, name: str, *, kind: str = "dataset", branch: str = "main") -> dict[str, bytes]:
        repo = self.repos[kind, name]
        return repo.commits[repo.refs[branch]]


class _Handler(BaseHTTPRequestHandler):
    hub: StandInHub

    def log_message(self, *_: object) -> None:
        pass

    def _handle(self) -> None:
        url = urlsplit(self.path)
        self.hub.requests.append(f"{self.command} {self.path}")
        self.body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.query = parse_qs(url.query)
        self.logged_in = self.headers.get("Authorization") == f"Bearer {TOKEN}"
        try:
            if self.hub.outage:
                raise _Refusal(self.hub.outage, "Outage", {})
            if self.hub.hiccups:
                raise _Refusal(self.hub.hiccups[0][0], "Hiccup", self.hub.hiccups.pop(0)[1])
            if match := _FILE.fullmatch(url.path):
                self._download(match[1] or "model", match[2], unquote(match[3]), unquote(match[4]))
            else:
                self._send(200, json.dumps(self._api(url.path), default=str).encode(), {})
        except _Refusal as refusal:
            status, code, headers = refusal.args
            self._send(status, json.dumps({"error": code}).encode(), {"X-Error-Code": code} | headers)

    do_GET = do_HEAD = do_POST = _handle

    def _send(self, status: int, body: bytes, headers: dict[str, str]) -> None:
        self.send_response(status)
        for name, value in ({"Content-Length": str(len(body)), "Content-Type": "application/json"} | headers).items():
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)

    def _require_login(self) -> None:
        if not self.logged_in:
            raise _Refusal(401, "Unauthorized", {})

    def _find(self, kind: str, name: str, revision: str, content: bool = False) -> tuple[_Repo, str]:
        repo = self.hub.repos.get((kind, name))
        if repo is None or (repo.private and not self.logged_in):
            raise _Refusal(404 if self.logged_in else 401, "RepoNotFound", {})
        if content and repo.gated and not self.logged_in:
            raise _Refusal(403 if "Authorization" in self.headers else 401, "GatedRepo", {})
        if (sha := repo.refs.get(revision, revision)) not in repo.commits:
            raise _Refusal(404, "RevisionNotFound", {})
        return repo, sha

    def _download(self, kind: str, name: str, revision: str, path: str) -> None:
        repo, sha = self._find(kind, name, revision, content=True)
        headers = {"X-Repo-Commit": sha}
        if (data := repo.commits[sha].get(path)) is None:
            raise _Refusal(404, "EntryNotFound", headers)
        headers |= {"ETag": f'"{_oid(data)}"', "Content-Type": "application/octet-stream", "Accept-Ranges": "bytes"}
        if self.command == "GET":
            self.hub.downloads.append(path)
        if wanted := re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers.get("Range", "")):
            start, stop = int(wanted[1]), min(int(wanted[2] or len(data)) + 1, len(data))
            self._send(206, data[start:stop], headers | {"Content-Range": f"bytes {start}-{stop - 1}/{len(data)}"})
        else:
            self._send(200, data, headers)

    def _api(self, path: str) -> object:
        if path == "/api/validate-yaml":
            return {"errors": [], "warnings": []}
        if path == "/api/whoami-v2":
            self._require_login()
            return {"type": "user", "name": USER, "orgs": [], "auth": {"accessToken": {"role": "write"}}}
        if path == "/api/repos/create":
            return self._create(json.loads(self.body))
        if not (match := _API.fullmatch(path)):
            raise _Refusal(404, "NotFound", {})
        kind, name, action, revision, inner = (unquote(group or "") for group in match.groups())
        repo, sha = self._find(kind, name, revision or "main", content=action == "auth-check")
        files = repo.commits[sha]
        match action:
            case "" | "revision":
                card = re.match(rb"---\n(.*?)\n---", files.get("README.md", b""), re.DOTALL)
                return {
                    "id": name,
                    "sha": sha,
                    "private": repo.private,
                    "gated": repo.gated and "auto",
                    "tags": [],
                    "siblings": [{"rfilename": path} for path in files],
                    "cardData": yaml.safe_load(card[1]) if card else None,
                }
            case "auth-check":
                return {}
            case "tree":
                return self._tree(_listing(files), inner.strip("/"))
            case "paths-info":
                asked = parse_qs(self.body.decode()).get("paths", [])
                return [entry for path, entry in _listing(files).items() if path in asked]
            case "preupload":
                asked = json.loads(self.body)["files"]
                return {"files": [{"path": f["path"], "uploadMode": "regular", "shouldIgnore": False} for f in asked]}
            case "commit":
                sha = self._commit(repo, revision, dict(files))
                return {"commitUrl": f"{self._page(kind, name)}/commit/{sha}", "commitOid": sha}
        raise _Refusal(404, "NotFound", {})

    def _page(self, kind: str, name: str) -> str:
        return f"{self.hub.url}/{'datasets/' if kind == 'dataset' else ''}{name}"

    def _tree(self, listing: dict[str, dict], folder: str) -> list[dict]:
        if folder and listing.get(folder, {}).get("type") != "directory":
            raise _Refusal(404, "EntryNotFound", {})
        recursive = self.query.get("recursive", [""])[0].lower() in ("true", "1")
        prefix = f"{folder}/" if folder else ""
        below = (path for path in sorted(listing) if path.startswith(prefix))
        return [listing[path] for path in below if recursive or "/" not in path.removeprefix(prefix)]

    def _create(self, request: dict) -> dict:
        self._require_login()
        kind, name = request.get("type") or "model", f"{request.get('organization') or USER}/{request['name']}"
        if (kind, name) not in self.hub.repos:
            self.hub.add(name, {}, kind=kind, private=request.get("visibility") == "private")
        return {"url": self._page(kind, name)}

    def _commit(self, repo: _Repo, branch: str, files: dict[str, bytes]) -> str:
        self._require_login()
        for line in map(json.loads, self.body.splitlines()):
            change = line["value"]
            if line["key"] == "file":
                files[change["path"]] = base64.b64decode(change["content"])
            elif line["key"] in ("deletedFile", "deletedFolder"):
                files = {path: data for path, data in files.items() if not Path(path).is_relative_to(change["path"])}
        return repo.commit(branch, files)
