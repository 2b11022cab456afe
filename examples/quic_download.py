"""An endless download over aioquic: both ends of the program flow in aioquic.toml."""

import argparse
import asyncio
import datetime
import json
import os
import signal
import time
from pathlib import Path

from aioquic.asyncio.client import connect
from aioquic.asyncio.server import serve
from aioquic.quic.configuration import QuicConfiguration
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

HOST, PORT = os.environ["LAB_HOST"], int(os.environ["LAB_PORT"])
CERTIFICATE = Path(os.environ["LAB_TMP"], "certificate.pem")
NAME = "download"
# aioquic buffers all that it is given, so the client asks for each block with one byte.
BLOCK, BLOCKS_AHEAD = 250_000, 8


def certify(key: ec.EllipticCurvePrivateKey) -> x509.Certificate:
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, NAME)])
    now, day = datetime.datetime.now(datetime.UTC), datetime.timedelta(days=1)
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
    names = x509.SubjectAlternativeName([x509.DNSName(NAME)])
    return builder.add_extension(names, critical=False).sign(key, hashes.SHA256())


async def server(cca: str) -> None:
    key = ec.generate_private_key(ec.SECP256R1())
    certificate = certify(key)
    CERTIFICATE.write_bytes(certificate.public_bytes(serialization.Encoding.PEM))
    configuration = QuicConfiguration(
        is_client=False,
        alpn_protocols=[NAME],
        congestion_control_algorithm=cca,
        certificate=certificate,
        private_key=key,
    )

    async def send(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        while requests := await reader.read(BLOCKS_AHEAD):
            writer.write(bytes(BLOCK * len(requests)))

    async with asyncio.TaskGroup() as streams:

        def accept(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
            streams.create_task(send(reader, writer))

        await serve(HOST, PORT, configuration=configuration, stream_handler=accept)
        await asyncio.Event().wait()


async def client() -> None:
    # At the flow's end the lab sends SIGTERM, and waits for the figures.
    stopped = asyncio.Event()
    asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, stopped.set)
    configuration = QuicConfiguration(
        alpn_protocols=[NAME], server_name=NAME, cafile=str(CERTIFICATE)
    )
    received = 0

    async def receive(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        nonlocal received
        writer.write(bytes(BLOCKS_AHEAD))
        while data := await reader.read(BLOCK):
            writer.write(bytes((received + len(data)) // BLOCK - received // BLOCK))
            received += len(data)

    began = time.monotonic()
    async with connect(HOST, PORT, configuration=configuration) as connection:
        connected = time.monotonic()
        download = asyncio.create_task(receive(*await connection.create_stream()))
        await stopped.wait()
        download.cancel()
        metrics = {
            "goodput_kbps": received * 8 / 1000 / (time.monotonic() - connected),
            "handshake_ms": (connected - began) * 1000,
        }
        Path(os.environ["LAB_METRICS"]).write_text(json.dumps(metrics))
        # The server is stopped too, so a proper close would wait in vain.
        os._exit(0)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("end", choices=["server", "client"])
    parser.add_argument("--cca", choices=["cubic", "reno"], default="cubic")
    arguments = parser.parse_args()
    asyncio.run(server(arguments.cca) if arguments.end == "server" else client())
