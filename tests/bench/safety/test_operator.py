"""Who may steer a bench that someone else holds."""

import os
from unittest import mock

import pytest

import bench
from bench.safety import operator
from bench.safety.lock import BenchLock
from bench.safety.operator import OperatorClient, OperatorRequests, OperatorServer
from benchmarks._emulated import wait_for
from tests.platforms import needs_posix


def lock_for(port):
    tables = {"tester": {"driver": "ea_psb10000", "port": port}}
    return BenchLock(bench.load_bench({"base": "virtual-2p6s", **tables}))


@pytest.fixture
def held(tmp_path):
    lock, requests = lock_for(str(tmp_path / "port")), OperatorRequests()
    with OperatorServer(lock, requests).serving():
        wait_for(lambda: OperatorClient(lock).status())
        yield OperatorClient(lock), requests


def answered(request):
    wait_for(lambda: not request.exists())


def test_a_request_needs_the_benchs_address_and_cannot_be_used_twice(held):
    client, requests = held
    with mock.patch.object(operator, "write_atomically", wraps=operator.write_atomically) as write:
        answered(resume := client.ask("resume"))
    [text] = [call.args[1] for call in write.call_args_list if call.args[0] == resume]
    answered(client.ask("pause"))
    wait_for(lambda: requests.pause.on)
    for copy in (resume, resume.with_stem("another")):
        copy.with_suffix(".new").write_text(text)
        answered(copy.with_suffix(".new").rename(copy))
    last = client.ask("skip")
    wait_for(lambda: last.stem in client.status()["answers"])
    assert requests.pause.on and "no step" in client.status()["answers"][last.stem]


def test_a_status_that_is_being_replaced_is_not_taken_for_the_holder_s_end(held):
    client, _ = held
    published = operator._read_bytes(client._folder / "status.json")
    with mock.patch.object(operator, "_read_bytes", side_effect=[PermissionError(), published]):
        assert client.status()["pid"] == os.getpid()


@needs_posix("accounts")
@pytest.mark.parametrize(("mode", "allowed"), [(0o600, False), (0o604, False), (0o606, True)])
def test_another_user_must_be_able_to_open_the_serial_port(tmp_path, mode, allowed):
    import pwd

    (port := tmp_path / "port").touch()
    port.chmod(mode)
    stranger = next(user.pw_uid for user in pwd.getpwall() if user.pw_uid not in (0, os.getuid()))
    assert operator._may_open(stranger, str(port)) == allowed
