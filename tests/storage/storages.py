"""Every kind of storage, showing what a local folder holds. Servers listen on 127.0.0.1 only."""

import http.server
import io
import itertools
import os
import re
import shutil
import threading
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import fsspec
import pytest

WRITABLE = ["local", "memory", "s3"]
KINDS = [*WRITABLE, "zip", "tar", "gztar", "http", "http without ranges"]
_clock = itertools.count(1_700_000_000, 5)


class Handler(http.server.SimpleHTTPRequestHandler):
    """Python's own server ignores Range. This one heeds it if its server's `ranges` is true."""

    def send_head(self):
        self.server.requests.append((self.command, self.path))
        if self.server.failing and self.server.failing in self.path:
            return self.send_error(503)
        asked = re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))
        path = Path(self.translate_path(self.path))
        if not (asked and self.server.ranges and path.is_file()):
            return super().send_head()
        part = path.read_bytes()[int(asked[1]) : int(asked[2]) + 1 - self.server.short]
        self.send_response(206)
        self.send_header("Content-Length", str(len(part)))
        self.end_headers()
        return io.BytesIO(part)

    def log_message(self, *_):
        pass


@contextmanager
def web_server(folder, ranges=True):
    server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=folder))
    server.ranges, server.short, server.failing, server.requests = ranges, 0, "", []
    server.url = f"http://127.0.0.1:{server.server_port}"
    server.socket.listen(64)
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    try:
        yield server
    finally:
        server.shutdown()
        server.server_close()


@contextmanager
def s3_mock():
    """Dummy credentials and an explicit endpoint, so that nothing is looked for elsewhere."""
    server = pytest.importorskip("moto.server").ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    s3fs = pytest.importorskip("s3fs")
    server.start()
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith(("AWS_", "FSSPEC_S3"))]:
            patch.delenv(name)
        settings = {
            "AWS_ENDPOINT_URL": f"http://127.0.0.1:{server.get_host_and_port()[1]}",
            "AWS_ACCESS_KEY_ID": "test",
            "AWS_SECRET_ACCESS_KEY": "test",
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_CONFIG_FILE": os.devnull,
            "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
            "NO_PROXY": "127.0.0.1",
        }
        for name, value in settings.items():
            patch.setenv(name, value)
        patch.setitem(fsspec.config.conf, "s3", {"endpoint_url": settings["AWS_ENDPOINT_URL"]})
        s3fs.S3FileSystem.clear_instance_cache()
        fsspec.filesystem("s3").mkdir("storages")
        try:
            yield
        finally:
            s3fs.S3FileSystem.clear_instance_cache()
            server.stop()


class Storage:
    """Tests write into `folder`, call `publish`, and read from `url(name)`."""

    def __init__(self, kind, scratch, server=None):
        # fsspec takes brackets for a pattern, and a URL escapes a space.
        self.kind, self.folder, self.published = kind, scratch / "pilot [2024]", {}
        self.folder.mkdir()
        self.archive = scratch / f"all[1].{kind.replace('gztar', 'tar.gz')}"
        inner = f"{scratch.parent.name}/{scratch.name}/{self.folder.name}"
        self.root = {"memory": f"memory://{inner}", "s3": f"s3://storages/{inner}"}.get(kind)
        self.root = f"{server.url}/{self.folder.name}" if server else self.root or str(self.folder)

    def url(self, name):
        if self.kind in ("zip", "tar", "gztar"):
            return f"{self.kind[-3:]}://{name}::{self.archive}"
        return f"{self.root}/{name}"

    def publish(self):
        paths = [path for path in self.folder.rglob("*") if path.is_file()]
        now = {path.relative_to(self.folder).as_posix(): path.read_bytes() for path in paths}
        changed = [name for name, content in now.items() if self.published.get(name) != content]
        if self.kind in ("memory", "s3"):
            system = fsspec.filesystem(self.kind)
            for name in changed:
                system.pipe_file(self.url(name), now[name])
            for name in self.published.keys() - now.keys():
                system.rm_file(self.url(name))
        elif self.kind.startswith("http"):  # Last-Modified counts whole seconds.
            for name in changed:
                os.utime(self.folder / name, (next(_clock),) * 2)
        elif self.kind != "local":
            shutil.make_archive(self.archive.with_name("all[1]"), self.kind, self.folder)
        self.published = now

    def names(self):
        """What a storage that can be written to holds, in this folder and below."""
        system, path = fsspec.url_to_fs(self.root)
        system.invalidate_cache()
        return sorted(name.partition("[2024]/")[2] for name in system.find(path))
