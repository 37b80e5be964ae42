import socket
from concurrent.futures import ThreadPoolExecutor

import torch
from forked import forked
from torch import nn

import torchapprox as ta

WORKER = """
import os, sys, torch, torchapprox as ta
from accelerate import Accelerator

ta.ops.has_quick_int8 = lambda device: True
folder, rank = sys.argv[1], int(os.environ["RANK"])
batches = torch.load(f"{folder}/batches.pt")

def fresh():
    model = torch.nn.Sequential(torch.nn.Linear(256, 256), torch.nn.ReLU(), torch.nn.Linear(256, 256))
    model.load_state_dict(torch.load(f"{folder}/exact.pt"))
    return model

results, calls = {}, []
model = fresh()
model.register_forward_hook(lambda *arguments: calls.append(1))
results["one stream"] = ta.patch(model, calibration=batches).state_dict()
loader = Accelerator(cpu=True).prepare(torch.utils.data.DataLoader(torch.cat(batches), batch_size=100))
results["prepared loader"] = ta.patch(fresh(), calibration=loader).state_dict()
try:
    ta.patch(fresh(), calibration=[batches[0], torch.ones(3, 5)])
except RuntimeError as error:
    results["error"] = str(error)
torch.save({**results, "calls": len(calls)}, f"{folder}/{rank}.pt")
torch.distributed.destroy_process_group()
"""


def test_two_processes_share_the_batches_and_get_the_single_process_result(kit, tmp_path):
    model = nn.Sequential(nn.Linear(256, 256), nn.ReLU(), nn.Linear(256, 256))
    batches = [torch.randn(100, 256) * torch.logspace(0, 1, 256) + index for index in range(6)]
    torch.save(batches, tmp_path / "batches.pt")
    torch.save(model.state_dict(), tmp_path / "exact.pt")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        group = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(probe.getsockname()[1])}
    group |= {"WORLD_SIZE": "2", "LOCAL_WORLD_SIZE": "2", "OMP_NUM_THREADS": "1"}  # as torchrun sets them
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda rank: forked(WORKER, tmp_path, RANK=rank, LOCAL_RANK=rank, **group), "01"))

    inputs = batches[0], model[:2](batches[0])

    def outputs():
        """Each layer on its exact input. In a chain, the rounding of the rows magnifies any difference."""
        return [layer(rows) for layer, rows in zip(model[::2], inputs, strict=True)]

    exact = outputs()
    ta.patch(model, calibration=batches)
    single = outputs()
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in (0, 1))
    assert first["calls"] == second["calls"] == 3
    for way in ("one stream", "prepared loader"):
        torch.testing.assert_close(first[way], second[way], rtol=0, atol=0)
        model.load_state_dict(first[way])
        # Sums taken in another order may move a few codes by one.
        for ours, alone, dense in zip(outputs(), single, exact, strict=True):
            assert kit.error(ours, alone) < 0.2 * kit.error(alone, dense)
    assert "calibration failed in process 1" in first["error"]
    assert "cannot be multiplied" in second["error"]
