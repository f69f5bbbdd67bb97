"""A Telescope server on loopback with an empty database, for the Python benchmarks."""

import http.client
import json
import os
import re
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

BINARY = os.environ.get("TELESCOPE_BINARY", str(Path(__file__).parent.parent / "target/release/telescope"))


class Service:
    def __init__(self, address: str, pid: int) -> None:
        self.pid = pid
        self.connection = http.client.HTTPConnection(address)

    def peak_megabytes(self) -> float:
        """The most memory that the server has held, on Linux."""
        return int(Path(f"/proc/{self.pid}/status").read_text().split("VmHWM:")[1].split()[0]) / 1e3

    def timed(self, route: str, request: dict[str, Any]) -> tuple[dict[str, Any], float]:
        """The job's result, and the seconds that the whole HTTP request took."""
        body = json.dumps(request).encode()
        start = time.perf_counter()
        self.connection.request("POST", f"{route}?wait=300", body, {"Content-Type": "application/json"})
        text = self.connection.getresponse().read()
        seconds = time.perf_counter() - start
        job = json.loads(text)
        if job.get("status") != "succeeded":
            raise RuntimeError(f"{route} answered {text[:300]!r}")
        return job["result"], seconds


@contextmanager
def serving(threads: int = 0) -> Iterator[Service]:
    """Starts a server, with a thread for each core if `threads` is 0."""
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder) / "log"
        command = [BINARY, "serve", "--listen", "127.0.0.1:0", "--database", f"{folder}/bench.db"]
        with log.open("w") as errors:
            server = subprocess.Popen(command + (["--threads", str(threads)] if threads else []), stderr=errors)
        try:
            while not (found := re.search(r"http://([0-9.]+:[0-9]+)\D", log.read_text())):
                if server.poll() is not None:
                    raise RuntimeError(log.read_text())
                time.sleep(0.02)
            yield Service(found[1], server.pid)
        finally:
            server.terminate()
            server.wait()
