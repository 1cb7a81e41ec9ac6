"""A server on 127.0.0.1 for ``fetch_trial``, with the real files or with simulated stand-ins."""

import hashlib
import socket
import threading
from contextlib import contextmanager
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pandas as pd
import pytest
import rdata

from prolific_sk._datasets import PUBLIC_TRIALS


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests.append(self.path)
        content = self.server.files.get(self.path.removeprefix("/"))
        if content is None:
            self.send_error(404)
            return
        self.send_response(200)
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        self.wfile.write(content)

    def log_message(self, *_):
        pass


@contextmanager
def serving(files):
    """Serve bytes by path. The server has its ``address``, its ``files`` and its ``requests``."""
    with ThreadingHTTPServer(("127.0.0.1", 0), _Handler) as server:
        server.files, server.requests = files, []
        server.address = f"http://127.0.0.1:{server.server_port}"
        thread = threading.Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        try:
            yield server
        finally:
            server.shutdown()
            thread.join()


@contextmanager
def closed_port():
    """An address that refuses connections: the port is held, but nothing listens on it."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield f"http://127.0.0.1:{held.getsockname()[1]}"


def real_files(public_data):
    copies = {path.name.lower(): path for path in (public_data / "trials").glob("*.rda")}
    files = [file for trial in PUBLIC_TRIALS.values() for file in trial.files]
    return {file.address: copies[file.name.lower()].read_bytes() for file in files}


def _long_table(sequences, times, effects, rng):
    rows = [
        (subject + 1, period + 1, arm, time, 100 + effects[arm] * (time >= 0) + rng.normal())
        for subject, sequence in enumerate(sequences)
        for period, arm in enumerate(sequence)
        for time in times
    ]
    return pd.DataFrame(rows, columns=["Subject", "Period", "Treatment", "Time", "Pressure"])


def simulated_tables():
    """By file name, simulated tables with the real ones' columns and known effects."""
    rng = np.random.default_rng(0)
    orders = ["ABC", "ACB", "BAC", "BCA", "CAB", "CBA"] * 2
    minutes = [-30, -15, 15, 30, 45, 60, 75, 90, 120, 240]
    arterial = _long_table(orders, minutes, {"A": 0, "B": 0, "C": -5}, rng)
    potassium = _long_table(["AB", "BA"] * 6, [0, 10, 20, 30, 45, 60], {"A": 8, "B": 0}, rng)
    potassium.columns = ["id", "period", "treatment", "time", "aldo"]
    conditions = pd.MultiIndex.from_product(
        [[f"S{i:02d}" for i in range(12)], ["angry", "neutral"], ["16ms", "166ms"]],
        names=["id", "emotion", "visibility"],
    ).to_frame(index=False)
    times = np.arange(-200, 601, 20)
    signal = rng.normal(size=(len(conditions), len(times)))
    signal -= 6 * np.outer(conditions["visibility"] == "166ms", (times > 100) & (times < 200))
    return {
        "Arterial.rda": arterial,
        "potassiumRepeatedL.rda": potassium,
        "attentionshifting_signal.rda": pd.DataFrame(signal, columns=times.astype(str)),
        "attentionshifting_design.rda": conditions,
    }


def simulated_files(folder, monkeypatch):
    """Stand-ins for the real files. Within this process, their checksums are the pinned ones."""
    if not hasattr(rdata, "write_rda"):
        pytest.skip("this rdata cannot write")
    tables, contents = simulated_tables(), {}
    for name, trial in PUBLIC_TRIALS.items():
        pinned = []
        for file in trial.files:
            table = tables[file.name]
            table = table.astype({c: object for c in table if table[c].dtype.kind not in "if"})
            rdata.write_rda(folder / file.name, {file.name.removesuffix(".rda"): table})
            contents[file.address] = (folder / file.name).read_bytes()
            pinned.append(replace(file, sha256=hashlib.sha256(contents[file.address]).hexdigest()))
        monkeypatch.setitem(PUBLIC_TRIALS, name, replace(trial, files=tuple(pinned)))
    return contents
