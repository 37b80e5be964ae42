from transformers.models.qwen2.modeling_qwen2 import Qwen2DecoderLayer

from torchapprox.blocks.families.tables import LLAMA
from torchapprox.blocks.native_block import NativeBlock


class NativeQwen2DecoderLayer(NativeBlock, Qwen2DecoderLayer, family=LLAMA):
    pass
