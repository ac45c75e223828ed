"""The HTTP layer: a threaded server on loopback that knows nothing of IBM."""

import socket
import threading
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from socketserver import TCPServer


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def handle(self):
        self.server.connections.add(self.connection)
        # Tests kill clients in the middle of a request.
        with suppress(ConnectionError):
            super().handle()
        self.server.connections.discard(self.connection)

    def _serve(self):
        length = int(self.headers.get("Content-Length", 0))
        body = self.rfile.read(length)
        reply = None
        if len(body) == length:
            reply = self.server.answer(self.command, self.path, self.headers, body)
        if reply is None:
            self.close_connection = True
        else:
            self._send(reply)

    do_GET = do_POST = do_PUT = do_PATCH = do_DELETE = _serve

    def _send(self, reply):
        body = reply.body.encode()
        headers = {"Content-Type": "application/json", "Content-Length": len(body), **reply.headers}
        self.send_response(reply.status)
        for name, value in headers.items():
            self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_args):
        pass


class LoopbackServer(ThreadingHTTPServer):
    """Serves `answer(method, target, headers, body)`: a Reply, or None to drop the connection."""

    request_queue_size = 128

    def __init__(self, answer):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.answer = answer
        self.connections = set()
        self.url = f"http://127.0.0.1:{self.server_address[1]}"

    def server_bind(self):
        # HTTPServer's own would look up this machine's name.
        TCPServer.server_bind(self)

    def start(self):
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def stop(self):
        self.shutdown()
        self.server_close()
        for connection in self.connections.copy():
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)
