from typing import Any

from transformers.models.gpt2.modeling_gpt2 import GPT2MLP

from torchapprox.blocks.families.feed_forward import ActivatedInEpilogue


class FusedGPT2MLP(ActivatedInEpilogue, GPT2MLP):
    pass


SUBCLASSES: dict[type, Any] = {GPT2MLP: FusedGPT2MLP}
