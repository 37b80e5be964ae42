from transformers.models.bert.modeling_bert import BertLayer

from torchapprox.blocks.families.tables import BERT
from torchapprox.blocks.native_block import NativeBlock


class NativeBertLayer(NativeBlock, BertLayer, family=BERT):
    pass
