"""Servers on this machine's loopback address, which last as long as one job."""

import json
import os
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from http.client import HTTPConnection
from pathlib import Path
from typing import Any

import torch

HOST = "127.0.0.1"
_SCRIPTS = Path(__file__).resolve().parents[2]
_PATIENCE = 600  # seconds


def free_ports(count: int) -> list[int]:
    probes = [socket.create_server((HOST, 0)) for _ in range(count)]
    ports = [probe.getsockname()[1] for probe in probes]
    for probe in probes:
        probe.close()
    return ports


def ask(port: int, path: str, body: dict[str, Any] | None = None) -> Any:
    """A POST of `body`, or else a GET, and the answer's JSON."""
    connection = HTTPConnection(HOST, port, timeout=_PATIENCE)
    try:
        method, content = ("GET", None) if body is None else ("POST", json.dumps(body).encode())
        connection.request(method, path, content, {"Content-Type": "application/json"})
        response = connection.getresponse()
        if response.status != 200:
            raise ConnectionError(f"{path} answered {response.status}: {response.read().decode()}")
        return json.load(response)
    finally:
        connection.close()


@contextmanager
def _serving(name: str, command: Sequence[object], port: int, folder: Path | None = None) -> Iterator[None]:
    environment = os.environ | {"OMP_NUM_THREADS": str(torch.get_num_threads())}
    with tempfile.TemporaryFile() as log:
        server = subprocess.Popen(
            list(map(str, command)), cwd=folder, env=environment, stdout=log, stderr=log
        )
        try:
            deadline = time.monotonic() + _PATIENCE
            while not _is_ready(port):
                if server.poll() is not None or time.monotonic() > deadline:
                    log.seek(0)
                    raise RuntimeError(f"{name} did not start: {log.read()[-500:].decode(errors='replace')}")
                time.sleep(0.2)
            yield
        finally:
            server.terminate()
            with suppress(subprocess.TimeoutExpired):
                server.wait(30)
            server.kill()
            server.wait()


def _is_ready(port: int) -> bool:
    try:
        ask(port, "/health")
    except ConnectionError:
        return False
    return True


@contextmanager
def transformers_server(folder: str) -> Iterator[list[int]]:
    """Gives the port of `transformers serve`, and one on which its model's process tells `report.calls`."""
    ports = free_ports(2)
    command = [sys.executable, "-m", "studies.jobs.reporting_server", folder, HOST, *ports]
    with _serving("transformers serve", command, ports[0], _SCRIPTS):
        yield ports
