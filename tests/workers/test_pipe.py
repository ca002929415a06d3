"""Messages come out of a pipe as they went in, however the socket cuts them up."""

import contextlib
import socket

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dmpc_pyomo.workers.pipe import Pipe, unpacked


@contextlib.contextmanager
def narrow_pipes():
    ends = socket.socketpair()
    with ends[0], ends[1]:
        pipes = [Pipe(end) for end in ends]
        for end in ends:
            end.setblocking(False)
            end.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 4096)
        yield pipes


def array(rows, kind, form):
    values = (np.arange(7 * rows).reshape(rows, 7) % 251).astype(kind)
    return {"plain": values, "transposed": values.T, "strided": values[::2, 1:]}[form]


ARRAYS = st.builds(
    array,
    st.integers(0, 5000),
    st.sampled_from([float, bool, np.int32]),
    st.sampled_from(["plain", "transposed", "strided"]),
)


@given(st.lists(st.lists(ARRAYS, max_size=3), min_size=1, max_size=3))
def test_messages_arrive_whole_and_in_order(messages):
    with narrow_pipes() as (near, far):
        for message in messages:
            near.put(message)
        arrived = []
        while near.unsent:
            near.write()
            arrived += map(unpacked, iter(far.read, None))
    assert list(map(len, arrived)) == list(map(len, messages))
    for found, sent in zip(sum(arrived, []), sum(messages, []), strict=True):
        assert np.array_equal(found, sent) and found.dtype == sent.dtype
        assert found.flags.writeable and found.flags.aligned


def test_an_end_that_closes_in_the_middle_of_a_message_is_an_error():
    with narrow_pipes() as (near, far):
        near.put(np.zeros(100_000))
        near.write()
        assert near.unsent and far.read() is None
        near.socket.close()
        with pytest.raises(ConnectionError, match="closed"):
            far.read()


def test_a_pipe_is_not_used_again_after_an_interrupt():
    class Interrupting:
        def send(self, _):
            raise KeyboardInterrupt

    with narrow_pipes() as (near, _):
        near.put("move")
        near.socket, real = Interrupting(), near.socket
        with pytest.raises(KeyboardInterrupt):
            near.write()
        near.socket = real
        with pytest.raises(ConnectionError, match="cut short"):
            near.write()


def test_a_pipe_over_tcp_as_on_windows_sends_at_once():
    with socket.create_server(("127.0.0.1", 0)) as listener, socket.create_connection(listener.getsockname()) as end:
        assert Pipe(end).socket.getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)
