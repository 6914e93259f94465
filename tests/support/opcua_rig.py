"""OPC UA servers on loopback: asyncua's own, whose history can be made to misbehave, and node-opcua."""

import asyncio
import json
import os
import shutil
import subprocess
import threading
from contextlib import contextmanager
from pathlib import Path

import pytest
from asyncua import Server, ua
from asyncua.crypto.cert_gen import setup_self_signed_certificate
from asyncua.crypto.permission_rules import User, UserRole
from cryptography.x509.oid import ExtendedKeyUsageOID

from source_rig import utc
from tcp_relay import free_port

NAMESPACE = "urn:example:plant"
USER, PASSWORD = "engineer", "s3cret-horse"


def node_id(tag):
    return f"nsu={NAMESPACE};s={tag}"


def data_value(time, value, good=True):
    status = ua.StatusCode(ua.StatusCodes.Good if good else ua.StatusCodes.BadSensorFailure)
    return ua.DataValue(ua.Variant(value), status, SourceTimestamp=utc(time), ServerTimestamp=utc(time))


class _Users:
    def __init__(self):
        self.logins = []

    def get_user(self, server, username=None, password=None, certificate=None):
        self.logins.append(username)
        return User(role=UserRole.User) if (username, password) in ((None, None), (USER, PASSWORD)) else None


class AsyncuaServer:
    """It takes seconds to start, so tests share one and keep their tags in folders of their own."""

    def __init__(self, folder):
        self.port = free_port()
        self.url = f"opc.tcp://127.0.0.1:{self.port}"
        self.certificate = folder / "server.der"
        self.users = _Users()
        self._loop = asyncio.new_event_loop()
        threading.Thread(target=self._loop.run_forever, daemon=True).start()
        self.run(self._start(folder / "server.pem"))
        self.history = self.server.iserver.history_manager

    def run(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result()

    async def _start(self, key):
        self.server = server = Server(user_manager=self.users)
        await server.init()
        server.set_endpoint(self.url)
        uri, usage = server.get_application_uri(), [ExtendedKeyUsageOID.SERVER_AUTH]
        await setup_self_signed_certificate(key, self.certificate, uri, "localhost", usage, {})
        await server.load_certificate(self.certificate)
        await server.load_private_key(key)
        self.index = await server.register_namespace(NAMESPACE)
        await server.start()

    def add(self, folder, history, *, historise=True):
        """A folder of tags, {tag: [(time, value[, good])]}; `A.B` is B inside the object A."""
        return self.run(self._add(folder, history, historise))

    async def _add(self, folder, history, historise):
        top = await self.server.nodes.objects.add_folder(
            ua.NodeId(folder, self.index), f"{self.index}:{folder}"
        )
        parents, nodes = {"": top}, {}
        for tag, samples in history.items():
            block, _, name = tag.rpartition(".")
            if block not in parents:
                parents[block] = await top.add_object(self.index, block)
            nodes[tag] = node = await parents[block].add_variable(
                ua.NodeId(tag, self.index), ua.QualifiedName(name, self.index), samples[-1][1]
            )
            if historise:
                await node.write_attribute(ua.AttributeIds.Historizing, ua.DataValue(True))
                await self.history.storage.new_historized_node(node.nodeid, None)
                for sample in samples:
                    await self.history.storage.save_node_value(node.nodeid, data_value(*sample))
        return nodes

    def stop(self):
        self.run(self.server.stop())
        self._loop.call_soon_threadsafe(self._loop.stop)


@contextmanager
def node_opcua(folder, history):
    """The URL of a node-opcua server. Its certificate is folder/pki/own/certs/certificate.pem."""
    modules = Path(os.environ.get("LOOPMONITOR_NODE_OPCUA", "")) / "node_modules"
    if not (shutil.which("node") and (modules / "node-opcua").is_dir()):
        pytest.skip("node-opcua is not installed; source .ci/servers")
    port = free_port()
    plan = {"port": port, "namespace": NAMESPACE, "user": USER, "password": PASSWORD, "history": history}
    (folder / "plan.json").write_text(json.dumps(plan), encoding="utf-8")
    with subprocess.Popen(
        ["node", Path(__file__).with_name("node_opcua_server.js")],
        cwd=folder,
        env=os.environ | {"NODE_PATH": str(modules.absolute())},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
    ) as server:
        try:
            assert any(line.strip() == b"ready" for line in server.stdout), "node-opcua did not start"
            threading.Thread(target=server.stdout.read, daemon=True).start()
            yield f"opc.tcp://127.0.0.1:{port}"
        finally:
            server.kill()
