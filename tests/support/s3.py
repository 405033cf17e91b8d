"""A real S3 server on loopback, and a relay in front of it that can fail in the middle of an upload."""

import shutil
import socket
import socketserver
import subprocess
import sysconfig
import threading
import time
from contextlib import ExitStack, contextmanager, suppress

import boto3
from botocore.exceptions import BotoCoreError, ClientError

BUCKET = "ticks"
PORTS = [f"-{part}.port{kind}" for part in ("s3", "master", "volume", "filer") for kind in ("", ".grpc")]


def free_ports(count):
    with ExitStack() as stack:
        return [stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in range(count)]


@contextmanager
def seaweedfs(folder, ports):
    """Takes its keys from the environment, whose `AWS_ENDPOINT_URL` must name the first port. Gives a client."""
    command = [
        shutil.which("weed", path=sysconfig.get_path("scripts")),
        "server",
        f"-dir={folder}",
        # By default it binds another address and sends telemetry.
        *("-ip=127.0.0.1", "-ip.bind=127.0.0.1", "-master.telemetry=false", "-master.volumeSizeLimitMB=64"),
        *("-s3", "-s3.port.iceberg=0", "-s3.port.lance=0"),
        *(f"{flag}={port}" for flag, port in zip(PORTS, ports, strict=True)),
        *(f"-{part}.localSocket={part}.sock" for part in ("s3", "filer")),
    ]
    log = folder / "log"
    with log.open("wb") as output, subprocess.Popen(command, stdout=output, stderr=output, cwd=folder) as server:
        try:
            client, deadline = boto3.Session().client("s3"), time.monotonic() + 120
            while not _takes_writes(client):
                assert server.poll() is None, log.read_text()
                assert time.monotonic() < deadline, log.read_text()
                time.sleep(0.2)
            yield client
        finally:
            server.kill()


def _takes_writes(client):
    with suppress(BotoCoreError, ClientError):
        client.create_bucket(Bucket=BUCKET)
    with suppress(BotoCoreError, ClientError):
        return client.put_object(Bucket=BUCKET, Key="ready", Body=b"ready")
    return False


class Relay(socketserver.ThreadingTCPServer):
    """Passes requests on until half of an upload whose key holds `fail_at`. Then it hangs until `die`."""

    daemon_threads = True

    def __init__(self, port, fail_at):
        super().__init__(("127.0.0.1", 0), _Forward)
        self.port, self.fail_at = port, fail_at.encode()
        self.url = f"http://127.0.0.1:{self.server_address[1]}"
        self.is_stuck, self.is_dead = threading.Event(), threading.Event()
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()

    def die(self):
        self.shutdown()
        self.server_close()
        self.is_dead.set()


class _Forward(socketserver.BaseRequestHandler):
    def handle(self):
        relay, is_doomed = self.server, False
        with socket.create_connection(("127.0.0.1", relay.port)) as server, suppress(OSError):
            threading.Thread(target=self._answer, args=(server,), daemon=True).start()
            while data := self.request.recv(2**16):
                if is_doomed:
                    server.sendall(data[: len(data) // 2])
                    relay.is_stuck.set()
                    relay.is_dead.wait()
                    break
                is_doomed = data.startswith(b"PUT ") and relay.fail_at in data.partition(b"\r\n")[0]
                server.sendall(data)
            server.shutdown(socket.SHUT_RDWR)

    def _answer(self, server):
        with suppress(OSError):
            while data := server.recv(2**16):
                self.request.sendall(data)
