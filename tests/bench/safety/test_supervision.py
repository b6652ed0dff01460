"""The lock, the guardian and the safe state, each on its own and with no process to start."""

import signal
import socket
import threading
from contextlib import ExitStack, contextmanager
from queue import Empty
from types import SimpleNamespace
from unittest.mock import Mock

import pytest

import bench
from bench.errors import Abort
from bench.rig.clock import SupervisedClock
from bench.rig.rig import Rig
from bench.safety import guardian, holder, lock, safe_command, safe_state, supervisor
from bench.safety.addresses import addresses_of
from bench.safety.stopping import Stop, StopFlag, catching_signals
from drivers import InstrumentError, LinkError, RealClock, VirtualClock
from recordings import InputError
from tests.bench.rigs import real_bench


@pytest.fixture(autouse=True)
def own_locks(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "_FOLDER", tmp_path / "locks")
    monkeypatch.setattr(lock, "_LOCK_OUT_FOLDER", tmp_path / "lock-outs")


@pytest.fixture(autouse=True)
def own_names(monkeypatch):
    """No name leaves this process."""

    def look_up(host, *arguments, **options):
        host = {"tester.lab": "192.0.2.10", "localhost": "127.0.0.1"}.get(host, host)
        return numeric(host, *arguments, **options, flags=socket.AI_NUMERICHOST)

    numeric = socket.getaddrinfo
    monkeypatch.setattr(socket, "getaddrinfo", look_up)


def a_bench(template="2p6s", tester="192.0.2.10:5025"):
    contents = real_bench(template)
    for role in {"tester", "logger", "relays", "gates", "chamber"} & set(contents):
        contents[role]["port"] = f"/no/{role}/{tester}"
    contents["tester"]["port"] = tester
    return bench.load_bench(contents)


def a_rig(clock=None, template="2p6s"):
    """Instruments that do whatever they are told, and note it."""
    loaded = a_bench(template)
    instruments = {role: Mock(name=role) for role in loaded.instruments()}
    if "gates" in instruments:
        instruments["gates"].read.return_value = frozenset()
    return Rig(loaded, clock or VirtualClock(), instruments)


class TestLock:
    @pytest.mark.parametrize(
        ("one", "other"),
        [
            ("192.0.2.10:5025", "TCPIP0::192.0.2.10::5025::SOCKET"),
            ("192.0.2.10:5025", "Tester.lab:5025"),
            ("192.0.2.10:5025", "TCPIP::tester.lab::INSTR"),
            ("192.0.2.10:5025", "TCPIP0::192.0.2.10::hislip0::INSTR"),
            ("192.0.2.10:5025", "[::ffff:192.0.2.10]:5025"),
            ("127.0.0.1:5025", "127.1:5025"),
            ("127.0.0.1:5025", "0.0.0.0:5025"),
            ("localhost:4196", "socket://127.0.0.1:4196"),
            ("unknown.lab:1", "UNKNOWN.lab:1"),
            ("COM4", "ASRL4::INSTR"),
            ("com4", "\\\\.\\COM4"),
            ("/dev/ttyUSB9", "ASRL/dev/../dev/ttyUSB9::INSTR"),
            ("GPIB::9::INSTR", "GPIB0::9"),
        ],
    )
    def test_two_spellings_of_a_port_share_a_lock(self, one, other):
        second = lock.BenchLock(a_bench(tester=other))
        with (
            lock.BenchLock(a_bench(tester=one)).held(),
            pytest.raises(lock.BenchBusy),
            second.held(),
        ):
            pass

    @pytest.mark.parametrize(
        ("one", "other"),
        [
            ("192.0.2.10:5025", "192.0.2.11:5025"),
            ("192.0.2.10:4001", "192.0.2.10:4002"),
            ("TCPIP::192.0.2.10::gpib0,9::INSTR", "TCPIP::192.0.2.10::gpib0,8::INSTR"),
            ("COM4", "COM5"),
        ],
    )
    def test_two_instruments_do_not(self, one, other):
        assert not addresses_of(one) & addresses_of(other)

    def test_a_request_to_stop_does_not_outlive_its_holder(self):
        bench_lock = lock.BenchLock(a_bench())
        bench_lock.ask_holder_to_stop()
        assert bench_lock.stop_asked()
        with bench_lock.held():
            assert not bench_lock.stop_asked()


class TestHolder:
    @pytest.mark.parametrize("how", ["ask_holder_to_stop", "lock_out"])
    def test_once_stopped_it_lets_go_and_never_uses_the_instruments_again(self, how):
        bench_lock = lock.BenchLock(a_bench())
        with holder.Holder(a_bench(), StopFlag()) as held:
            with held.using_instruments():
                getattr(bench_lock, how)()
                with pytest.raises(lock.BenchBusy), bench_lock.held(wait_s=0.1):
                    pass
            with bench_lock.held(wait_s=5):
                pass
            with pytest.raises(Abort, match="packbench safe"), held.using_instruments():
                pass

    def test_it_does_not_wait_for_its_listener_to_hear_safe(self, monkeypatch):
        monkeypatch.setattr(holder, "_POLL_S", 60)
        with holder.Holder(a_bench(), StopFlag()) as held:
            lock.BenchLock(a_bench()).ask_holder_to_stop()
            with pytest.raises(Abort, match="packbench safe"), held.using_instruments():
                pass

    def test_a_locked_out_bench_cannot_be_held(self):
        lock.BenchLock(a_bench()).lock_out()
        with pytest.raises(InputError, match="--unlock"), holder.Holder(a_bench(), StopFlag()):
            pass

    def test_it_keeps_the_computer_awake_for_as_long_as_it_holds(self, monkeypatch):
        @contextmanager
        def running(**_):
            awake.append(True)
            yield SimpleNamespace(active=True)
            awake.append(False)

        awake = []
        monkeypatch.setattr(holder.keep, "running", running)
        with holder.Holder(a_bench(), StopFlag()) as held:
            assert awake == [True] and held.keeps_awake
        assert awake == [True, False]

    def test_safe_is_not_claimed_while_a_holder_could_switch_on_again(self, monkeypatch):
        monkeypatch.setattr(safe_command, "hardware_rig", lambda _: rig)
        monkeypatch.setattr(safe_command, "_TIME_TO_STOP_S", 0)
        monkeypatch.setattr(safe_command, "_TIME_TO_LET_GO_S", -3)
        rig, deaf = a_rig(), lock.BenchLock(a_bench())
        with deaf.held():
            with pytest.raises(InstrumentError, match=r"(?s)not let go.*MAY NOT BE SAFE"):
                safe_command.make_bench_safe(rig.bench)
            assert deaf.stop_asked() and rig.tester.output_off.called
        assert "output is off" in safe_command.make_bench_safe(rig.bench)
        rig.relays["relays"].write.side_effect = LinkError("cut")
        with pytest.raises(InstrumentError, match="MAY NOT BE SAFE"):
            safe_command.make_bench_safe(rig.bench)


class TestSupervisor:
    @pytest.fixture
    def guarded(self, monkeypatch):
        """A supervised rig, with a stand-in for its guardian."""
        rig, stop, stand_in = a_rig(SupervisedClock()), StopFlag(), Mock(alive=True)
        monkeypatch.setattr(supervisor, "Guardian", lambda *_: stand_in)
        with ExitStack() as stack:
            held = stack.enter_context(holder.Holder(rig.bench, stop))
            kept = stack.enter_context(supervisor.Supervisor(rig, stop, held))
            yield SimpleNamespace(rig=rig, stop=stop, guardian=stand_in, supervisor=kept)

    @pytest.mark.parametrize("reached", [True, False])
    def test_the_guardian_stands_down_only_if_the_safe_state_was_reached(self, guarded, reached):
        guarded.rig.relays["relays"].write.side_effect = None if reached else LinkError("cut")
        guarded.supervisor.before_arming()
        assert bool(guarded.supervisor.secure().failures) != reached
        assert guarded.guardian.stand_down.called == reached
        assert guarded.guardian.take_over.called != reached

    def test_a_run_does_not_go_on_without_its_guardian(self, guarded):
        guarded.supervisor.heartbeat()
        guarded.guardian.alive = False
        with pytest.raises(Abort, match="guardian"):
            guarded.supervisor.heartbeat()

    def test_safe_is_heard_at_the_last_moment_before_the_output_goes_on(self, guarded):
        lock.BenchLock(guarded.rig.bench).ask_holder_to_stop()
        with pytest.raises(Abort, match="packbench safe"):
            guarded.supervisor.before_energising()

    def test_a_driver_s_waits_beat_and_hear_a_stop_while_the_output_is_off(self, guarded):
        guarded.rig.clock.sleep_until(0)
        assert guarded.guardian.beat.call_count == 1
        guarded.stop.set(Stop("stopped"))
        with pytest.raises(Abort):
            guarded.rig.clock.sleep_until(0)

    def test_another_thread_s_waits_do_not_beat(self, guarded):
        thread = threading.Thread(target=guarded.rig.clock.sleep_until, args=(0,))
        thread.start()
        thread.join()
        assert not guarded.guardian.beat.called

    @pytest.mark.parametrize(("lasted_s", "beats"), [(9, 1), (11, 0)])
    def test_a_call_that_never_ends_stops_beating(self, guarded, monkeypatch, lasted_s, beats):
        guarded.supervisor.before_energising()
        guarded.guardian.beat.reset_mock()
        monkeypatch.setattr(guarded.rig.clock, "now", lambda: RealClock().now() + lasted_s)
        guarded.rig.clock.sleep_until(0)
        assert guarded.guardian.beat.call_count == beats


class TestGuardian:
    @staticmethod
    def watch(*words):
        """Each word comes after its silence, in seconds. `hung_s` is 3."""

        def get(timeout):
            silence_s, word = next(script, (0, None))
            if timeout is not None and silence_s > timeout:
                raise Empty
            return word

        script, controller = iter(words), Mock()
        return guardian._watch(controller, SimpleNamespace(get=get), 3), controller.kill.called

    def test_a_controller_is_ended_after_hung_s_of_silence(self):
        assert self.watch((99, "beat"), (2.99, "beat"), (1, "stand down")) == ("stand down", False)
        cause, killed = self.watch((0, "beat"), (3.01, "beat"))
        assert "hung" in cause and killed

    def test_a_pause_lasts_only_until_the_next_beat(self):
        assert not self.watch((0, "beat"), (0, "pause"), (99, "stand down"))[1]
        assert self.watch((0, "pause"), (99, "beat"), (3.01, "stand down"))[1]

    def test_one_that_does_not_start_refuses_the_run(self, monkeypatch):
        silent = Mock(**{"pipe.receive.return_value": None})
        monkeypatch.setattr(guardian, "SideProcess", Mock(return_value=silent))
        with pytest.raises(InstrumentError, match="did not start"):
            guardian.Guardian(a_bench(), None)

    def test_a_closed_pipe_is_a_death(self):
        assert "was killed" in self.watch((0, "beat"), (0, None))[0]

    @pytest.mark.parametrize(("back_s", "made_safe"), [(29.5, True), (30.5, False)])
    def test_it_keeps_trying_for_30_s_and_keeps_new_runs_away(self, back_s, made_safe):
        def write(_):
            with pytest.raises(lock.BenchBusy), lock.BenchLock(rig.bench).held():
                pass
            if rig.clock.now() < back_s:
                raise LinkError("cut")

        rig, told = a_rig(), []
        rig.relays["relays"].write = write
        assert bool(guardian.rescue(rig, told.append)) != made_safe
        assert len(told) == 1 and "MAY NOT BE SAFE" in told[0]


class TestSafeStateInRealTime:
    def test_the_steps_keep_their_order_when_all_is_well(self):
        rig, done = a_rig(RealClock(), "2s3p"), []
        rig.tester.output_off.side_effect = lambda: (threading.Event().wait(0.02), done.append(1))
        rig.relays["relays"].write.side_effect = lambda _: done.append(2)
        rig.instruments["gates"].write.side_effect = lambda _: done.append(3)
        assert not safe_state.make_safe(rig).failures
        assert done == [1, 2, 3]

    def test_a_silent_tester_holds_up_the_mosfets_but_not_the_relays(self):
        def output_off():
            seen.append(released.wait(3))
            seen.append(opened.wait(0.5))

        rig, seen = a_rig(RealClock(), "2s3p"), []
        released, opened = threading.Event(), threading.Event()
        rig.tester.output_off = output_off
        rig.relays["relays"].write.side_effect = lambda _: released.set()
        rig.instruments["gates"].write.side_effect = lambda _: opened.set()
        rig.beat = Mock()
        safe_state.make_safe(rig)
        assert seen == [True, False] and opened.is_set() and rig.beat.call_count > 1

    @pytest.mark.parametrize(("failures", "reached"), [(2, True), (3, False)])
    def test_a_step_is_tried_three_times_on_fresh_connections(self, failures, reached):
        rig = a_rig(RealClock())
        rig.relays["relays"].write.side_effect = [*[LinkError("garbled")] * failures, None]
        assert bool(safe_state.make_safe(rig).failures) != reached
        assert rig.relays["relays"].open.call_count == 3

    def test_a_driver_that_never_returns_is_a_failure(self, monkeypatch):
        monkeypatch.setattr(safe_state, "_GIVE_UP_S", 0.05)
        rig, over = a_rig(RealClock()), threading.Event()
        rig.tester.output_off = over.wait
        assert "tester: no answer" in safe_state.make_safe(rig).failures[0]
        over.set()


@pytest.mark.parametrize("in_users_code", [True, False])
def test_ctrl_c_breaks_into_a_user_s_code_but_never_into_ours(in_users_code):
    stop, raised = StopFlag(), False
    with catching_signals(stop):
        stop.in_users_code = in_users_code
        try:
            signal.raise_signal(signal.SIGINT)
        except KeyboardInterrupt:
            raised = True
    assert stop.request.by_signal and raised == in_users_code


def test_a_broken_file_with_no_real_instrument_is_not_called_safe(tmp_path):
    (path := tmp_path / "bench.toml").write_text("[pack]\nseries = 'six'\n")
    with pytest.raises(InputError, match="names no real"):
        safe_command.salvage(path)
