from transformers.models.llama.modeling_llama import LlamaDecoderLayer

from torchapprox.blocks.families.tables import LLAMA
from torchapprox.blocks.native_block import NativeBlock


class NativeLlamaDecoderLayer(NativeBlock, LlamaDecoderLayer, family=LLAMA):
    pass
