from transformers.models.xlm_roberta.modeling_xlm_roberta import XLMRobertaLayer

from torchapprox.blocks.families.tables import BERT
from torchapprox.blocks.native_block import NativeBlock


class NativeXLMRobertaLayer(NativeBlock, XLMRobertaLayer, family=BERT):
    pass
