"""Which module of a block plays which part. Each file in `families` fills this in."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Family:
    """Strings are dotted paths from the block, to a module or to one of a module's attributes."""

    attention_in: tuple[str, ...]  # queries, keys and values, or one layer that gives all three
    attention_out: str
    attention_norm: str
    feed_forward_in: tuple[str, ...]  # one layer, or a gate and the layer that it multiplies
    activation: str
    feed_forward_out: str
    feed_forward_norm: str
    head_size: str
    scale: str | float
    norm_first: str | bool = True  # otherwise each norm follows its residual sum
    head_norms: tuple[str, ...] = ()  # of each head's queries, and of its keys
    cache_index: str | None = None
    # For attention that masks later keys itself, whatever mask it is given: "global" or "local".
    own_mask: str | None = None
    returns_weights: bool = False  # whether the block returns a pair, of its output and attention's weights

    @property
    def attention(self) -> str:
        return self.head_size.rpartition(".")[0]

    @property
    def layers(self) -> tuple[str, ...]:
        return *self.attention_in, self.attention_out, *self.feed_forward_in, self.feed_forward_out

    @property
    def norms(self) -> tuple[str, ...]:
        return self.attention_norm, self.feed_forward_norm, *self.head_norms
