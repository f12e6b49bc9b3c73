"""The placing of memory, with a made-up second domain that the system ignores."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from cdfci_hpc.machine import numa


@pytest.mark.parametrize(("cpus", "policy"), [({0, 1}, "default"), ({1, 70}, "interleave")])
def test_memory_is_interleaved_where_the_cores_span_domains(cpus, policy, monkeypatch):
    if not numa.has_default_policy():
        pytest.skip("the policy cannot be read, or has been set")
    for name in ("node0/cpu0", "node0/cpu1", "node0/cpulist", "node1/cpu70"):
        Path(name).mkdir(parents=True)
    monkeypatch.setattr(numa, "_DOMAINS", Path())

    def as_the_system_has_it():
        numa.interleave_memory(cpus)
        return Path("/proc/thread-self/numa_maps").read_text().split()[1]

    with ThreadPoolExecutor(1) as other_thread:
        assert other_thread.submit(as_the_system_has_it).result().startswith(policy)
