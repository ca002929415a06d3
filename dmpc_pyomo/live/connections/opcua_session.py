"""One session on an OPC UA server: its security, its life, and requests of a size that the server takes."""

from __future__ import annotations

import asyncio
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any, TypeVar

from asyncua import Client, ua
from asyncua.crypto import security_policies, uacrypto
from cryptography import x509

from dmpc_pyomo.live.config import Config
from dmpc_pyomo.live.connections.opcua_values import content

_Item = TypeVar("_Item")

# A small PLC has few sessions, and keeps that of a client that was killed or cut off until it times out. So a session
# is asked to last a few periods of silence, within these seconds.
_SESSION_PERIODS = 3
_SHORTEST_SESSION, _LONGEST_SESSION = 20.0, 120.0
_PROBE_SECONDS = 30.0  # asyncua's own test of the connection; a short one would fail during a long solve
_SIGNS_OF_LIFE = 3  # in each time-out of the session, which the server may have shortened
_CLOSING_SECONDS = 2.0  # a server that is silent must not hold up the next attempt for long
_NOTIFY_SECONDS = 0.02  # the wish for the trigger's subscription, which the server may lengthen
_NODES_A_REQUEST = 500  # unless the server declares fewer


def standard_node(name: str) -> Any:
    return ua.NodeId(getattr(ua.ObjectIds, name))


class OpcUaSession:
    """Its methods raise whatever asyncua does."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._client: Any = Client(config.url, timeout=config.timeout, watchdog_intervall=_PROBE_SECONDS)
        self._chunk = _NODES_A_REQUEST
        self._keeping_alive: asyncio.Task[None] | None = None

    async def open(self) -> None:
        access = self._config.access
        client = self._client
        client.name = client.description = "dmpc-pyomo"
        silence = _SESSION_PERIODS * (self._config.period or _LONGEST_SESSION)
        client.session_timeout = round(1000 * min(max(silence, _SHORTEST_SESSION), _LONGEST_SESSION))
        if access.username:
            client.set_user(access.username)
        if access.password:
            client.set_password(access.password)
        if access.certificate:
            await self._secure()
        await client.connect()
        self._keeping_alive = asyncio.create_task(self._keep_alive())
        services = ("Read", "Write", "TranslateBrowsePathsToNodeIds")
        limits = [standard_node(f"Server_ServerCapabilities_OperationLimits_MaxNodesPer{one}") for one in services]
        for limit in limits:  # one at a time, since that is all that some servers take
            (declared,) = await self.read([limit])
            self._chunk = min(self._chunk, content(declared) or self._chunk)

    async def security_mismatch(self) -> str | None:
        """What the server's own list of endpoints shows to be wrong with the config, if anything.

        That list is given with no security. None means that it did not come either.
        """
        try:
            endpoints = await Client(self._config.url, self._config.timeout).connect_and_get_server_endpoints()
        except Exception:
            return None
        ours = self._client.security_policy
        offered = [one for one in endpoints if (one.SecurityPolicyUri, one.SecurityMode) == (ours.URI, ours.Mode)]
        if not offered:
            return f"it does not offer the policy {self._config.access.policy} in the mode {self._config.access.mode}"
        shown = [one.ServerCertificate for one in offered if one.ServerCertificate]
        if shown and not any(chain.startswith(ours.peer_certificate) for chain in shown):
            return "its certificate is not the one in server_certificate"
        return ""

    async def close(self) -> None:
        """CloseSession is tried even after a fault, since the socket may well be alive."""
        if self._keeping_alive is not None:
            self._keeping_alive.cancel()
        with suppress(Exception):
            await asyncio.wait_for(self._client.disconnect(), min(self._config.timeout, _CLOSING_SECONDS))
        self._client.disconnect_socket()

    def chunks(self, items: Sequence[_Item]) -> Iterator[Sequence[_Item]]:
        """As many at a time as one request may hold."""
        for start in range(0, len(items), self._chunk):
            yield items[start : start + self._chunk]

    async def read(self, nodes: Sequence[Any], attribute: str = "Value", index: int | None = None) -> list[Any]:
        """MaxAge stays 0: a value out of the server's cache may be from before the trigger, or before our write."""
        part = None if index is None else str(index)
        values = []
        for chunk in self.chunks(nodes):
            wanted = [ua.ReadValueId(node, ua.AttributeIds[attribute], IndexRange=part) for node in chunk]
            request = ua.ReadParameters(TimestampsToReturn=ua.TimestampsToReturn.Both, NodesToRead=wanted)
            values += await self._client.uaclient.read(request)
        return values

    async def write(self, wishes: Sequence[Any]) -> list[Any]:
        """One request, and the status code of each of its nodes."""
        return await self._client.uaclient.write(ua.WriteParameters(NodesToWrite=list(wishes)))

    async def properties(self, nodes: Sequence[Any], name: str) -> list[Any]:
        """The value of each node's standard property of that name, or None."""
        step: Any = ua.RelativePathElement(standard_node("HasProperty"), TargetName=ua.QualifiedName(name, 0))
        step.IsInverse = False
        paths = [ua.BrowsePath(node, ua.RelativePath([step])) for node in nodes]
        results = []
        try:
            for chunk in self.chunks(paths):
                results += await self._client.uaclient.translate_browsepaths_to_nodeids(list(chunk))
        except (ua.UaStatusCodeError, TimeoutError):  # a small server may lack the service, or be slow at it
            return [None] * len(nodes)
        found = {at: result.Targets[0].TargetId for at, result in enumerate(results) if result.Targets}
        plain = [ua.NodeId(one.Identifier, one.NamespaceIndex) for one in found.values()]
        values = dict(zip(found, map(content, await self.read(plain)), strict=True))
        return [values.get(at) for at in range(len(nodes))]

    def node(self, node_id: Any) -> Any:
        return self._client.get_node(node_id)

    async def watch(self, node_id: Any, handler: object) -> None:
        """Have `handler` told when a node changes, if the server can do that."""
        with suppress(ua.UaStatusCodeError):
            subscription = await self._client.create_subscription(1000 * _NOTIFY_SECONDS, handler)
            interval = ua.Double(1000 * _NOTIFY_SECONDS)
            await subscription.subscribe_data_change(self.node(node_id), sampling_interval=interval)

    async def _keep_alive(self) -> None:
        """So that the session outlasts a long solve. A fault is left for the next read to find."""
        granted = self._client.session_timeout / 1000 or _SHORTEST_SESSION
        while True:
            await asyncio.sleep(granted / _SIGNS_OF_LIFE)
            with suppress(Exception):
                await self.read([standard_node("Server_ServerStatus_State")])

    async def _secure(self) -> None:
        access = self._config.access
        password = os.environ.get("DMPC_OPCUA_KEY_PASSWORD") or None
        files = {}
        for key in ("certificate", "private_key", "server_certificate"):
            stored = getattr(access, key).read_bytes()
            form = "pem" if b"-----BEGIN" in stored else "der"
            files[key] = uacrypto.CertProperties(stored, form, password if key == "private_key" else None)
            try:
                if key == "private_key":
                    await uacrypto.load_private_key(stored, password, form)
                    continue
                certificate = await uacrypto.load_certificate(stored, form)
            except (ValueError, TypeError):
                mend = " Give its password, if it has one, in DMPC_OPCUA_KEY_PASSWORD" * (key == "private_key")
                raise self._config.mistake(f"plant.{key}", f"cannot be read as PEM or DER.{mend}") from None
            if key == "certificate":
                # A server refuses a client whose application URI is not the one in its certificate.
                with suppress(x509.ExtensionNotFound, IndexError):
                    names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
                    self._client.application_uri = names.get_values_for_type(x509.UniformResourceIdentifier)[0]
        policy = getattr(security_policies, f"SecurityPolicy{access.policy}")
        await self._client.set_security(policy, mode=ua.MessageSecurityMode[access.mode], **files)
