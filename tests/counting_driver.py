"""Drivers that number their shots, so that tests detect a shot executed or counted twice."""

import threading
from pathlib import Path

import numpy as np

import rydctl
from rydctl.common.bits import convert_indices_to_bits


class CountingDriver(rydctl.Driver):
    """A driver whose shot k is k in binary. `block_after_calls` makes `acquire` block."""

    def __init__(self):
        self.device = rydctl.load_device("cs60")
        self.calls, self.loaded_masks, self.seeds, self.shot_count = [], [], [], 0
        self.acquire_semaphore = threading.Semaphore(10**9)
        self.blocked_event = threading.Event()

    def block_after_calls(self, call_count):
        self.acquire_semaphore = threading.Semaphore(call_count)

    def release_semaphore(self):
        self.acquire_semaphore.release(1000)

    def record_call(self, call_name):
        self.calls.append(call_name)

    def start_job(self, seed):
        self.seeds.append(seed)

    def load_tweezers(self, positions_um, mask):
        self.record_call("tweezers")
        self.atom_count = len(positions_um)
        self.loaded_masks.append(mask)

    def load_light_shift(self, channel, pattern, mask):
        self.record_call(f"shift{channel}")
        self.loaded_masks.append(mask)

    def load_waveforms(self, times_us, rabi_mhz, detuning_mhz, envelopes_mhz):
        self.record_call("waveforms")
        self.envelopes_mhz = envelopes_mhz

    def acquire(self, shots):
        while not self.acquire_semaphore.acquire(timeout=0.01):
            self.blocked_event.set()
        self.record_call("acquire")
        bits = convert_indices_to_bits(self.shot_count + np.arange(shots), self.atom_count)
        self.shot_count += shots
        return rydctl.Shots(bits, np.ones_like(bits))

    def go_safe(self):
        self.record_call("safe")


class FileLoggingDriver(CountingDriver):
    """A driver for a subprocess, which logs its calls to calls.txt in the working directory."""

    def record_call(self, call_name):
        with Path("calls.txt").open("a", encoding="utf-8") as log:
            log.write(call_name + "\n")


class BlockingDriver(FileLoggingDriver):
    """A driver that blocks in its second `acquire`, unless calls.txt exists from an earlier run."""

    def __init__(self):
        super().__init__()
        if not Path("calls.txt").exists():
            self.block_after_calls(1)
