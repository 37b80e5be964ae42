"""`transformers serve`, whose model's process also answers any GET on a second port with `report.calls`."""

import json
import sys
import threading
from dataclasses import asdict
from http.server import BaseHTTPRequestHandler, HTTPServer
from typing import Any

from transformers.cli.serve import Serve
from transformers.cli.serving.model_manager import ModelLoader

import torchapprox as ta


class ReportingLoader(ModelLoader):
    """The server sends its loader to the model's process, and calls it there."""

    address: tuple[str, int]

    def load_model_and_processor(self, *args: Any, **kwargs: Any) -> Any:
        model, processor = super().load_model_and_processor(*args, **kwargs)

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self) -> None:
                self.send_response(200)
                self.end_headers()
                self.wfile.write(json.dumps(asdict(ta.report(model).calls)).encode())

        threading.Thread(target=HTTPServer(self.address, Handler).serve_forever, daemon=True).start()
        return model, processor


def main() -> None:
    folder, host, port, report_port = sys.argv[1:]

    class ReportingServe(Serve):
        def run(self, *args: Any, **kwargs: Any) -> None:
            self.loader = loader = ReportingLoader(device="cpu", dtype="auto")
            loader.address = host, int(report_port)
            super().run(*args, **kwargs)

    ReportingServe(folder, device="cpu", host=host, port=int(port))


if __name__ == "__main__":
    main()
