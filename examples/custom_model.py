"""Take a hand-written transformer from dense to patched, measure it, save it and load it again."""

import copy
import tempfile
from pathlib import Path

import torch
from safetensors.torch import load_file, save_file
from torch import nn

import torchapprox as ta


class Tagger(nn.Module):
    """Gives each token a label. torch's own encoder layers become native blocks."""

    def __init__(self, words: int = 2000, width: int = 512, labels: int = 20) -> None:
        super().__init__()
        self.words = nn.Embedding(words, width)
        self.neighbours = nn.Conv1d(width, width, kernel_size=3, padding=1)
        layer = nn.TransformerEncoderLayer(width, 8, 4 * width, activation="gelu", batch_first=True)
        self.encoder = nn.TransformerEncoder(layer, num_layers=3)
        self.labels = nn.Linear(width, labels)

    def forward(self, ids: torch.Tensor) -> torch.Tensor:
        rows = self.words(ids)
        rows = rows + self.neighbours(rows.mT).mT
        return self.labels(self.encoder(rows, src_key_padding_mask=ids == 0))


torch.manual_seed(0)
exact = Tagger().eval()  # load your trained weights here, before the patch
typical, unseen = torch.randint(1, 2000, (2, 4, 128))

model = ta.patch(copy.deepcopy(exact), calibration=[typical])
print(ta.report(model, inputs=[unseen], exact=exact))

with tempfile.TemporaryDirectory() as folder, torch.no_grad():
    path = Path(folder, "tagger.safetensors")
    save_file(model.state_dict(), path)

    reloaded = ta.patch(Tagger().eval())  # this makes the places that the saved layers fill
    reloaded.load_state_dict(load_file(path))
    print("Identical outputs:", torch.equal(reloaded(unseen), model(unseen)))
