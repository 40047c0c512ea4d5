"""Evolve a Pulser sequence with emu-mps, and print its site populations and CPU seconds as JSON.

    python emu_mps_peer.py SEQUENCE.json SETTINGS_AS_JSON

It does not import rydctl, so it can run in a separate environment.
"""

import json
import logging
import sys
import time
from pathlib import Path

import emu_mps
import pulser
import torch

if __name__ == "__main__":
    torch.set_num_threads(1)
    sequence = pulser.Sequence.from_abstract_repr(Path(sys.argv[1]).read_text("utf-8"))
    config = emu_mps.MPSConfig(
        observables=[emu_mps.Occupation(evaluation_times=[1.0])],
        num_gpus_to_use=0,
        log_level=logging.ERROR,
        **json.loads(sys.argv[2]),
    )
    start_time_s = time.process_time()
    results = emu_mps.MPSBackend(sequence, config=config).run()
    cpu_time_s = time.process_time() - start_time_s
    populations = dict(zip(results.atom_order, results.occupation[-1].tolist(), strict=True))
    print(json.dumps([[populations[name] for name in sequence.register.qubit_ids], cpu_time_s]))
