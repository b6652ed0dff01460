"""Staying in step, whatever the line does."""

import socket
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from drivers import InstrumentError, LinkError, RealClock, VirtualClock
from drivers.transport.link import Dialect, Link
from tests.drivers.rigs import ScriptedPort, driver_for

DIALECT = Dialect("echo", b"who\n", lambda reply: b"who" in reply, b"\n")


def link_on(port, clock=None, timeout_s=10, pause_s=0.0):
    clock = clock or VirtualClock()
    return Link(
        port, DIALECT, clock, address="here", timeout_s=timeout_s, pause_s=pause_s, wire_log=None
    )


class UnreliableEcho(ScriptedPort):
    """Answers in order. Each request's fate is (is it answered, how many replies get through)."""

    def __init__(self, fates):
        super().__init__([])
        self.fates, self.owed, self.heard = deque(fates), deque(), []

    def write(self, data):
        answered, released = self.fates.popleft() if self.fates else (True, 99)
        self.heard.append(data)
        self.owed.extend([data] * answered)
        for _ in range(min(released, len(self.owed))):
            self._reply += self.owed.popleft()

    def read(self, timeout_s):
        data, self._reply = self._reply, b""
        return data


@given(st.lists(st.tuples(st.sampled_from([True, True, False]), st.integers(0, 2)), max_size=12))
# An old probe's reply arrives while a later request is still unanswered.
@example([(True, 0), (True, 1), (True, 0), (True, 1), (True, 1)])
def test_no_delay_or_loss_pairs_a_reply_with_another_request(fates):
    link = link_on(port := UnreliableEcho(fates), timeout_s=1e-4)
    with suppress(InstrumentError):
        link.open()
    for request in (f"{n}\n".encode() for n in range(len(fates))):
        with suppress(InstrumentError):
            assert link.ask(request, bytes) == request
        assert port.heard.count(request) <= 1
    port.fates.clear()
    link.timeout_s = 10
    assert link.ask(b"last\n", bytes) == b"last\n"


def test_a_reply_that_nobody_asked_for_is_dropped():
    link = link_on(
        ScriptedPort([("who\n", "who\n"), ("a\n", "1\n2\n"), ("who\n", "who\n"), ("b\n", "3\n")])
    )
    link.open()
    assert [link.ask(b"a\n", int), link.ask(b"b\n", int)] == [1, 3]


def test_an_interrupted_exchange_leaves_no_reply_behind():
    link = link_on(port := UnreliableEcho([(True, 1), (True, 0), (True, 2)]))
    link.open()

    def interrupt(timeout_s):
        del port.read
        raise KeyboardInterrupt

    port.read = interrupt
    with pytest.raises(KeyboardInterrupt):
        link.ask(b"1\n", int)
    assert link.ask(b"2\n", int) == 2


def test_pauses_pass_on_the_clock():
    link = link_on(UnreliableEcho([]), clock := VirtualClock(), pause_s=60)
    link.open()
    link.ask(b"1\n", int)
    clock.sleep_until(100)
    link.ask(b"2\n", int)
    assert clock.now() == 120


def test_threads_share_a_link(running):
    tester = running("ea_psb10000", pause_s=0).driver
    with ThreadPoolExecutor(4) as pool:
        readings = set(pool.map(lambda _: tester.measure()[:2], range(200)))
    assert readings == {(21.5, -5.0)}


def test_a_connection_about_to_be_dropped_as_idle_is_made_anew(running, tmp_path):
    rig = running("ea_psb10000", wire_log=(log := tmp_path / "wire.log"))
    for idle_s, probes in ((2, 1), (4.5, 2)):
        rig.wait(idle_s)
        rig.driver.measure()
        assert log.read_text().count("*IDN?") == probes


def test_a_closed_link_stays_closed(running):
    board = running("numato_relay").driver
    board.close()
    with pytest.raises(InstrumentError, match="not open"):
        board.write([1])


def test_another_instrument_is_named(make_rig):
    rig = make_rig("itech_it6000c")
    tester = driver_for("ea_psb10000", rig.port, rig.clock, timeout_s=1)
    with pytest.raises(InstrumentError, match=r"ITECH Electronics.*Check that the EA PSB 10000"):
        tester.open()
    tester.close()


@pytest.mark.parametrize("form", ["127.0.0.1:{}", "TCPIP0::127.0.0.1::{}::SOCKET", "/no/device{}"])
def test_nothing_on_the_port(form):
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        port = form.format(reserved.getsockname()[1])
        with pytest.raises(LinkError, match=f"no connection to {port}"):
            driver_for("ea_psb10000", port, RealClock()).open()


@pytest.mark.parametrize("name", ["ea_psb10000", "waveshare_relay"])
def test_writes_are_not_held_back_to_be_merged(running, name):
    connection = running(name).driver.link.port._socket
    assert connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)


def test_the_wire_log_and_its_loss(running, tmp_path):
    log = tmp_path / "wire.log"
    board = running("waveshare_relay", wire_log=log).driver
    assert [line.split(" ", 2)[2] for line in log.read_text().splitlines()[:2]] == [
        "> 01 03 80 00 00 01 AD CA",
        "< 01 03 02 01 2C B8 09",
    ]
    log.unlink()
    log.mkdir()
    board.write([1])
    assert board.read() == {1}
