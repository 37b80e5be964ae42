from transformers.models.mistral.modeling_mistral import MistralDecoderLayer

from torchapprox.blocks.families.tables import LLAMA
from torchapprox.blocks.native_block import NativeBlock


class NativeMistralDecoderLayer(NativeBlock, MistralDecoderLayer, family=LLAMA):
    pass
