"""fake-gcs-server on loopback, behind a relay through which a test can watch, refuse or drop requests."""

import contextlib
import http.client
import http.server
import socket
import subprocess
import threading
import time

DROP, DROP_ANSWER = "drop the request", "carry it out, and drop the answer"
# For `helpers.launch(before=...)`. Google's clients would ask a metadata server for credentials.
ONLY_LOOPBACK = "from tests.buckets.emulator import refuse_other_hosts; sys.addaudithook(refuse_other_hosts)"


def refuse_other_hosts(event, arguments):
    """An audit hook. Its error is of a kind that no client catches."""
    if event in ("socket.getaddrinfo", "socket.gethostbyname"):
        host = arguments[0]
    elif event in ("socket.connect", "socket.sendto") and arguments[0].family != socket.AF_UNIX:
        host = arguments[1][0]
    else:
        return
    if host != "127.0.0.1":
        raise SystemExit(f"A test tried to reach {host}.")


class _Handler(http.server.BaseHTTPRequestHandler):
    def relay(self):
        length = int(self.headers.get("Content-Length", 0))
        time.sleep(self.server.seconds_per_byte * length)
        body = self.rfile.read(length)
        if len(body) < length:  # the client has given up
            return
        # An upload has its object's name in the body.
        trouble = self.server.interfere(f"{self.command} {self.path} {body[:600].decode('latin-1')}")
        if isinstance(trouble, int):
            self.answer(trouble, [], b'{"error": {"message": "staged"}}')
        elif trouble != DROP:
            with contextlib.closing(http.client.HTTPConnection("127.0.0.1", self.server.emulator_port)) as emulator:
                emulator.request(self.command, self.path, body, dict(self.headers))
                response = emulator.getresponse()
                content = response.read()
            if self.server.lists_no_checksums and self.command == "GET" and "/o?" in self.path:
                content = content.replace(b'"crc32c"', b'"hidden"')
            if trouble != DROP_ANSWER:
                self.answer(response.status, response.getheaders(), content)

    do_GET = do_POST = do_PUT = do_DELETE = relay

    def answer(self, status, headers, content):
        self.send_response_only(status)
        for name, value in headers:
            if name.lower() not in ("content-length", "transfer-encoding"):
                self.send_header(name, value)
        self.send_header("Content-Length", len(content))
        with contextlib.suppress(ConnectionError):  # the client may have been killed
            self.end_headers()
            self.wfile.write(content)

    def log_message(self, *_):
        pass


class Relay(http.server.ThreadingHTTPServer):
    """`interfere` is given each request as text, and returns a status, `DROP`, `DROP_ANSWER`, or None to let it by."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        with socket.create_server(("127.0.0.1", 0)) as free:
            self.emulator_port = free.getsockname()[1]
        self.lists_no_checksums = False  # as with customer-managed keys
        self.calm()

    def calm(self):
        self.interfere, self.seconds_per_byte = lambda request: None, 0


@contextlib.contextmanager
def running(program):
    with Relay() as relay:
        flags = {"scheme": "http", "backend": "memory", "host": "127.0.0.1", "port": relay.emulator_port}
        flags |= {"external-url": relay.url, "log-level": "error"}
        emulator = subprocess.Popen([program, *(f"-{name}={value}" for name, value in flags.items())], env={})
        threading.Thread(target=relay.serve_forever, args=(0.01,), daemon=True).start()
        try:
            _wait_for(relay.emulator_port)
            yield relay
        finally:
            relay.shutdown()
            emulator.kill()
            emulator.wait()


def _wait_for(port):
    for _ in range(600):
        with contextlib.suppress(ConnectionError), socket.create_connection(("127.0.0.1", port)):
            return
        time.sleep(0.05)
    raise TimeoutError("The emulator did not start.")
