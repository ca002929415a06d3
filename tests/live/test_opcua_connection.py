"""What the connection reports of an OPC UA server, and where its writes go."""

import itertools
import json
from contextlib import closing
from datetime import UTC, datetime, timedelta

import pytest
from asyncua import Server, ua
from asyncua.server.internal_session import InternalSession
from asyncua.server.uaprocessor import UaProcessor
from connections import connected, connection_to, outcomes, values
from mosquitto import free_port
from processes import eventually

from dmpc_pyomo.live.connections import opcua_nodes
from dmpc_pyomo.live.connections.connection import ConnectionLost, Quality, Span
from dmpc_pyomo.live.connections.event_loop import EventLoop


class Devices:
    """A server in a thread, with a namespace for each device."""

    def __init__(self, loop):
        self.do = loop.run
        self.url = f"opc.tcp://127.0.0.1:{free_port()}"
        self._numbers = itertools.count()
        self.do(self._start())

    async def _start(self):
        self.server = Server()
        await self.server.init()
        self.server.set_endpoint(self.url)
        self.server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
        await self.server.start()

    def new_uri(self):
        return f"urn:test:line-{next(self._numbers)}"

    def add(self, uri=None, **nodes):
        """Returns the start of its nodes' addresses."""
        index = self.do(self.server.register_namespace(uri or self.new_uri()))
        for name, value in nodes.items():
            node = self.do(self.server.nodes.objects.add_variable(f"ns={index};s={name}", f"{index}:{name}", value))
            self.do(node.set_writable())
        return f"ns={index};s="

    def get(self, address):
        return self.server.read_attribute_value(ua.NodeId.from_string(address)).Value.Value

    def put(self, address, value, code=0, **stamps):
        content = ua.DataValue(
            value if isinstance(value, ua.Variant) else ua.Variant(value), ua.StatusCode(code), **stamps
        )
        self.do(self.server.write_attribute_value(ua.NodeId.from_string(address), content))

    def rename(self, names):
        """As after a restart in which the devices came up in another order."""
        self.put("i=2255", [names.get(uri, uri) for uri in self.get("i=2255")])


@pytest.fixture(scope="module")
def devices():
    with closing(EventLoop("server")) as loop:
        running = Devices(loop)
        yield running
        loop.run(running.server.stop())


@pytest.fixture(autouse=True)
def no_pause_between_searches(monkeypatch):
    monkeypatch.setattr(opcua_nodes, "_SEARCH_SECONDS", 0.0)


def answer_writes(devices, monkeypatch, code):
    async def write(request, **options):
        return [ua.StatusCode(getattr(ua.StatusCodes, code))] * len(request.NodesToWrite)

    monkeypatch.setattr(devices.server.iserver.attribute_service, "write", write)


def test_a_missing_namespace_is_not_guessed_and_is_found_when_it_comes(devices):
    uri = devices.new_uri()
    with connected(devices.url, writes=[f"nsu={uri};s=SP"]) as (connection, point):
        stranger = devices.add(SP=1.0)
        assert uri in connection.read([point])[0].fault and connection.inspect()[0].is_lasting
        assert outcomes(connection, {point: 4}) == ["refused"]
        meant = devices.add(uri, SP=ua.Variant(2, ua.VariantType.Int16))
        assert values(connection, point) == [2] and connection.inspect() == []
        assert outcomes(connection, {point: 4}) == ["taken"]
    assert (devices.get(f"{stranger}SP"), devices.get(f"{meant}SP")) == (1, 4)


def test_a_node_that_goes_and_comes_back_as_another_type_is_examined_again(devices):
    uri = devices.new_uri()
    address = devices.add(uri, SP=1.0) + "SP"
    with connected(devices.url, writes=[address]) as (connection, point):
        devices.do(devices.server.delete_nodes([devices.server.get_node(address)]))
        assert connection.read([point])[0].fault == "is missing on the server"
        devices.add(uri, SP=ua.Variant(2, ua.VariantType.Byte))
        assert values(connection, point) == [2] and connection.span(point) == Span(0, 255, 1)


@pytest.mark.parametrize("meanwhile", ["nothing", "a reconnection", "a restart of the service"])
def test_an_index_that_changes_its_meaning_is_refused_and_a_uri_is_followed(devices, meanwhile):
    one, other = devices.new_uri(), devices.new_uri()
    first, second = devices.add(one, SP=1.0, FLOW=1.0), devices.add(other, SP=1.0, FLOW=1.0)
    addresses = [f"{first}SP", f"nsu={one};s=FLOW"]
    connection, by_index, by_uri = connection_to(devices.url, writes=addresses)
    connection.open()
    devices.rename({one: other, other: one})
    if meanwhile != "nothing":
        connection.close()
        if meanwhile == "a restart of the service":
            snapshot = json.loads(json.dumps(connection.snapshot()))
            connection = connection_to(devices.url, writes=addresses)[0]
            connection.restore(snapshot)
        connection.open()
    with closing(connection):
        assert f"was '{one}' and is now '{other}'" in connection.read([by_index])[0].fault
        assert outcomes(connection, {by_index: 4, by_uri: 4}) == ["refused", "taken"]
        assert [devices.get(space + name) for space in (first, second) for name in ("SP", "FLOW")] == [1, 1, 1, 4]
        devices.rename({one: other, other: one})
        assert values(connection, by_index) == [1]


def test_one_node_under_two_spellings_is_found_if_it_is_written(devices):
    uri = devices.new_uri()
    space = devices.add(uri, SP=1.0, LT=1.0)
    reads = [f"{space}LT", f"nsu={uri};s=LT", f"{space}SP"]
    with connected(devices.url, reads=reads, writes=[f"nsu={uri};s=SP"]) as (connection, *points):
        (finding,) = connection.inspect()
        assert finding.point is points[3] and finding.is_lasting and points[2].key in finding.what


def test_quality_comes_with_its_sub_code_and_its_limit_bits(devices):
    address = devices.add(LT=1.0) + "LT"
    expected = {
        0x00000000: (Quality.GOOD, ""),
        0x00960000: (Quality.FORCED, "GoodLocalOverride"),
        0x00000500: (Quality.AT_LIMIT, "Good, at its low limit"),
        0x00000600: (Quality.AT_LIMIT, "Good, at its high limit"),
        0x00000200: (Quality.GOOD, ""),  # the limit bits count only beside the flag for them
        0x40940600: (Quality.UNCERTAIN, "UncertainEngineeringUnitsExceeded"),
        0x808C0000: (Quality.BAD, "BadSensorFailure"),
    }
    with connected(devices.url, reads=[address]) as (connection, point):
        for code, words in expected.items():
            devices.put(address, 5.0, code)
            (reading,) = connection.read([point])
            assert (reading.quality, reading.code) == words
        assert reading.value is None


def test_both_stamps_are_reported_and_one_in_the_future_has_a_negative_age(devices):
    address = devices.add(LT=1.0) + "LT"
    now = datetime.now(UTC)
    devices.put(address, 5.0, SourceTimestamp=now + timedelta(hours=1), ServerTimestamp=now - timedelta(minutes=10))
    with connected(devices.url, reads=[address]) as (connection, point):
        (reading,) = connection.read([point])
    assert (reading.source_age, reading.server_age) == pytest.approx((-3600, 600), abs=60)
    assert reading.source_stamp == pytest.approx(now.timestamp() + 3600, abs=1e-3)


def test_a_span_is_the_narrowest_of_the_type_and_the_declared_ranges(devices):
    space = devices.add(SP=1.0, EMPTY=1.0, COUNT=ua.Variant(1, ua.VariantType.UInt16))
    properties = [
        ("SP", "EURange", ua.Range(0.0, 3.0)),
        ("SP", "InstrumentRange", ua.Range(0.5, 9.0)),
        ("SP", "ValuePrecision", 2.0),
        ("EMPTY", "EURange", ua.Range(0.0, 0.0)),
        ("COUNT", "EURange", ua.Range(-5.0, 1000.0)),
    ]
    for node, name, value in properties:
        devices.do(devices.server.get_node(space + node).add_property(ua.NodeId(0, 1), f"0:{name}", value))
    with connected(devices.url, writes=[space + name for name in ("SP", "EMPTY", "COUNT")]) as (connection, *points):
        assert list(map(connection.span, points)) == [Span(0.5, 3, 0.01), Span(), Span(0, 1000, 1)]


def test_an_element_is_not_written_to_a_server_that_would_replace_the_whole_array(devices, monkeypatch):
    read = InternalSession.read

    async def with_no_ranges(self, request):
        for wanted in request.NodesToRead:
            wanted.IndexRange = None
        return await read(self, request)

    monkeypatch.setattr(InternalSession, "read", with_no_ranges)
    address = devices.add(ARRAY=[1.0, 2.0, 3.0]) + "ARRAY"
    first, second, beyond = (f'{{ address = "{address}", index = {index} }}' for index in (0, 1, 3))
    with connected(devices.url, reads=[second, beyond], writes=[first]) as (connection, *points):
        assert [one.value or one.fault for one in connection.read(points[:2])] == [2, "has no element 3"]
        assert [one.point for one in connection.inspect()] == points[1:]
        assert outcomes(connection, {points[2]: 9}) == ["refused"] and devices.get(address) == [1, 2, 3]


@pytest.mark.parametrize(
    ("code", "outcome"), [("GoodClamped", "clamped"), ("BadOutOfRange", "refused"), ("BadTimeout", "unknown")]
)
def test_the_answer_to_a_write_tells_its_outcome(devices, monkeypatch, code, outcome):
    with connected(devices.url, writes=[devices.add(SP=1.0) + "SP"]) as (connection, point):
        answer_writes(devices, monkeypatch, code)
        receipt = connection.send({point: 4})[point]
    assert (receipt.outcome.value, receipt.why) == (outcome, code)


@pytest.mark.slow
@pytest.mark.parametrize("silent", ["Write", "Read"])
def test_a_time_out_leaves_no_session_behind(devices, monkeypatch, silent):
    asked = []
    process = UaProcessor._process_message

    async def noted(self, kind, *arguments):
        asked.append(ua.ObjectIdNames.get(kind.Identifier, "").partition("Request")[0])
        return True if asked[-1] == silent else await process(self, kind, *arguments)

    with connected(devices.url, "timeout = 1", writes=[devices.add(SP=1.0) + "SP"]) as (connection, point):
        monkeypatch.setattr(UaProcessor, "_process_message", noted)
        if silent == "Write":
            assert outcomes(connection, {point: 4}) == ["unknown"] and values(connection, point) == [1]
        else:
            with pytest.raises(ConnectionLost):
                connection.read([point])
    assert asked.count("CloseSession") == 1 and "CreateSession" not in asked


@pytest.mark.slow
def test_a_session_that_the_server_has_shortened_is_kept_alive(devices, monkeypatch):
    create = InternalSession.create_session
    read = InternalSession.read
    reads = []

    async def shortened(self, *arguments, **options):
        result = await create(self, *arguments, **options)
        result.RevisedSessionTimeout = 300.0
        return result

    async def counted(self, request):
        reads.append(request)
        return await read(self, request)

    monkeypatch.setattr(InternalSession, "create_session", shortened)
    with connected(devices.url, reads=[devices.add(LT=1.0) + "LT"]):
        monkeypatch.setattr(InternalSession, "read", counted)
        # asyncua's own probe would come only twice in all the time that this waits.
        eventually(lambda: len(reads) >= 4)


@pytest.mark.parametrize(
    ("changes", "words"),
    [({"i=2259": 3}, "in the state Suspended"), ({"i=3709": 2, "i=2267": 1}, "ServiceLevel is 1"), ({"i=2267": 0}, "")],
)
def test_a_server_that_is_out_of_service_counts_as_lost(devices, changes, words):
    def show(numbers):
        for address, number in numbers.items():
            devices.put(address, ua.Variant(number, ua.VariantType["Byte" if address == "i=2267" else "Int32"]))

    with connected(devices.url, reads=[devices.add(LT=1.0) + "LT"]) as (connection, point):
        show(changes)
        try:
            if words:
                with pytest.raises(ConnectionLost, match=words):
                    connection.read([point])
            else:
                assert values(connection, point) == [1]
        finally:
            show({"i=2259": 0, "i=3709": 0, "i=2267": 255})
