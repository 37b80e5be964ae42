from dataclasses import replace

from transformers.models.qwen3.modeling_qwen3 import Qwen3DecoderLayer

from torchapprox.blocks.families.tables import LLAMA
from torchapprox.blocks.native_block import NativeBlock

QWEN3 = replace(LLAMA, head_norms=("self_attn.q_norm", "self_attn.k_norm"))


class NativeQwen3DecoderLayer(NativeBlock, Qwen3DecoderLayer, family=QWEN3):
    pass
