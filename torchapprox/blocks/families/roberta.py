from transformers.models.roberta.modeling_roberta import RobertaLayer

from torchapprox.blocks.families.tables import BERT
from torchapprox.blocks.native_block import NativeBlock


class NativeRobertaLayer(NativeBlock, RobertaLayer, family=BERT):
    pass
