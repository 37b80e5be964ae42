import json

import torch

import torchapprox as ta


def test_info_names_versions_kernel_and_threads(command):
    facts = dict(line.split(maxsplit=1) for line in command("info").out.splitlines())
    assert facts["torchapprox"] == ta.__version__ and facts["torch"] == torch.__version__
    assert facts["kernel"] == ta.kernel_name() and facts["threads"] == str(torch.get_num_threads())
    assert json.loads(command("info", "--format", "json").out)["processor"] == facts["processor"]
