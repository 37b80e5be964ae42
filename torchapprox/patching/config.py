"""The settings of a whole patch: a layer's own settings, and which layers get them."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields
from fnmatch import fnmatchcase
from typing import Any

from transformers import PreTrainedConfig
from transformers.quantizers import register_quantization_config
from transformers.utils.quantization_config import QuantizationConfigMixin

from torchapprox.compat.first_use import install_wrappers
from torchapprox.nn import LayerConfig
from torchapprox.nn.config import PACKED_RANK, positive_number

QUANT_METHOD = "torchapprox"
FORMAT_VERSION = 5

_BUDGETS = ("max_kl", "max_error")
_LAYER_SETTINGS = tuple(setting.name for setting in fields(LayerConfig))
_SINCE_FORMAT_4 = {"skip_padding": False, "cache_bits": None}  # with their defaults
_SETTINGS = (
    *_LAYER_SETTINGS,
    "include",
    "exclude",
    "overrides",
    "fuse",
    *_BUDGETS,
    "embeddings",
    *_SINCE_FORMAT_4,
)


@register_quantization_config(QUANT_METHOD)
@dataclass
class ApproxConfig(LayerConfig, QuantizationConfigMixin):
    """How `patch` treats a model. The settings of `LayerConfig` apply to every replaced layer.

    Args:
        include: Globs on module names. If given, only the layers that match one are replaced.
        exclude: Globs on the names of layers to leave exact. It wins over `include`.
        overrides: A glob, and the layer settings that differ for its layers. Where several globs give
            one setting, the longest wins.
        fuse: Whether to also speed up attention and activations, which stay exact.
        max_kl: A budget for a model with logits: its mean KL from the exact model, in nats a prediction.
        max_error: A budget for any model: the relative error of its first output.
        embeddings: Whether to also round embedding tables, to 8 bits. By default, only with fewer `bits`.
        skip_padding: Whether hidden states at masked positions are zeros, which cost nothing.
        cache_bits: 8 rounds keys and values, and attends in integers. By default they have the model's dtype.
    """

    include: Sequence[str] | None = None
    exclude: Sequence[str] = ()
    overrides: Mapping[str, Any] = field(default_factory=dict)
    fuse: bool = True
    max_kl: float | None = None
    max_error: float | None = None
    embeddings: bool | None = field(default=None, kw_only=True)
    skip_padding: bool = field(default=False, kw_only=True)
    cache_bits: int | None = field(default=None, kw_only=True)
    # What was done to each layer. It is set only on the copy in a patched model's own config.
    _manifest: Any = field(default=None, init=False, repr=False, compare=False)
    quant_method: Any = field(default=QUANT_METHOD, init=False, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.include is not None:
            self.include = _as_globs(self.include, "include")
        self.exclude = _as_globs(() if self.exclude is None else self.exclude, "exclude")
        if self.embeddings is None:
            self.embeddings = self.bits < 8
        for name in ("fuse", "embeddings", "skip_padding"):
            if not isinstance(getattr(self, name), bool):
                raise ValueError(f"{name} must be True or False, not {getattr(self, name)!r}")
        if not (self.cache_bits is None or (type(self.cache_bits) is int and self.cache_bits == 8)):
            raise ValueError(f"cache_bits must be 8, or None for the model's dtype, not {self.cache_bits!r}")
        if not self.fuse and (newer := self._newer_settings()):
            raise ValueError(f"{newer[0]} works in native blocks, so it needs fuse=True")
        if not isinstance(self.overrides, Mapping | None):
            raise ValueError(f"overrides must map globs to settings, not {self.overrides!r}")
        given = self.overrides or {}
        self.overrides = {
            glob: _as_settings(given[glob], glob) for glob in _as_globs(list(given), "overrides")
        }
        for glob in self.overrides:
            self._with_overrides([glob])
        self._check_budget()

    @property
    def _has_budget(self) -> bool:
        return self.max_kl is not None or self.max_error is not None

    def _check_budget(self) -> None:
        if self.max_kl is not None and self.max_error is not None:
            raise ValueError("give max_kl or max_error, not both")
        for name in _BUDGETS:
            if getattr(self, name) is None:
                continue
            setattr(self, name, positive_number(name, getattr(self, name)))
            for settings in (self, *(self._with_overrides([glob]) for glob in self.overrides)):
                if settings.tol is not None:
                    raise ValueError(f"give {name} or tol, not both: a budget chooses each layer's precision")
                if (settings.basis, settings.residue) != ("calibrated", "int8"):
                    raise ValueError(
                        f"{name} works with the default layer only: the error of the published layer, "
                        "with an online basis or a dropped residue, depends too much on the input"
                    )

    def _for_layer(self, name: str, is_head: bool = False) -> LayerConfig:
        """The settings of the layer called `name`. A head has 8 bits, unless an override gives it fewer."""
        globs = [glob for glob in self.overrides if fnmatchcase(name, glob)]
        # Apply the longest glob last. Their order cannot be used, because config.json sorts its keys.
        return self._with_overrides(sorted(globs, key=lambda glob: (len(glob), glob)), is_head)

    def _with_overrides(self, globs: list[str], is_head: bool = False) -> LayerConfig:
        settings = {name: getattr(self, name) for name in _LAYER_SETTINGS}
        if is_head and self.bits < 8:
            settings.update(bits=8, k=self.k if self.k or self.s else PACKED_RANK)
        for glob in globs:
            if self.overrides[glob].keys() & {"k", "s"}:
                settings.update(k=None, s=None)  # two ways to give one size
            settings.update(self.overrides[glob])
        try:
            return LayerConfig(**settings)
        except (TypeError, ValueError) as error:
            raise ValueError(f"overrides for {', '.join(map(repr, globs))}: {error}") from error

    def to_dict(self) -> dict[str, Any]:
        """The config as JSON-ready values. It is in format 2 unless it needs more."""
        values = {name: getattr(self, name) for name in _SETTINGS}
        values["include"] = None if self.include is None else list(self.include)
        values["exclude"] = list(self.exclude)
        values["overrides"] = {glob: dict(settings) for glob, settings in self.overrides.items()}
        if self._manifest is not None:
            values["manifest"] = self._manifest
        version = 4 if self._newer_settings() else 3 if self._needs_format_3() else 2
        # A model may hold layers from another patch than this config's.
        if isinstance(self._manifest, Mapping) and self._manifest.get("format_version") in (3, 5):
            version = max(version, self._manifest["format_version"])
        values["embeddings"] = bool(self.embeddings)
        for name in {2: ("bits", "embeddings", *_SINCE_FORMAT_4), 3: _SINCE_FORMAT_4}.get(version, ()):
            del values[name]
        return {"quant_method": QUANT_METHOD, "format_version": version, **values}

    def _newer_settings(self) -> list[str]:
        """Those that are set, and that format 3 does not have."""
        return [name for name, default in _SINCE_FORMAT_4.items() if getattr(self, name) != default]

    def _needs_format_3(self) -> bool:
        in_overrides = any("bits" in settings for settings in self.overrides.values())
        return self.bits != 8 or bool(self.embeddings) or in_overrides

    def __deepcopy__(self, memo: Any) -> "ApproxConfig":
        """A copy that shares the manifest, which is large and never edited. transformers copies often."""
        twin = copy.copy(self)
        vars(twin).update(
            {name: copy.deepcopy(value, memo) for name, value in vars(self).items() if name != "_manifest"}
        )
        return twin

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"embeddings": False, **_SINCE_FORMAT_4, **state})  # an older pickle lacks these
        if self._manifest is not None:  # its model needs the wrappers even if no replaced layer is left
            install_wrappers()

    def __iter__(self) -> Iterator[tuple[str, Any]]:
        return iter(self.to_dict().items())

    @classmethod
    def from_dict(cls, config_dict: Any, return_unused_kwargs: bool = False, **kwargs: Any) -> Any:
        """The config that `to_dict` gave. A damaged or newer one raises a ValueError that names the cause."""
        if not isinstance(config_dict, Mapping):
            raise ValueError(f"a torchapprox config must be a mapping, not {config_dict!r}")
        values = dict(config_dict)
        if (method := values.pop("quant_method", QUANT_METHOD)) != QUANT_METHOD:
            raise ValueError(f"this config is for quant_method {method!r}, not {QUANT_METHOD!r}")
        version = values.pop("format_version", FORMAT_VERSION)
        if type(version) is not int or not 1 <= version <= FORMAT_VERSION:
            raise ValueError(
                f"the config has format version {version!r}, and this torchapprox reads up to version "
                f"{FORMAT_VERSION}: if a newer release wrote it, upgrade torchapprox"
            )
        manifest = values.pop("manifest", None)
        if unknown := [name for name in values if name not in _SETTINGS]:
            raise ValueError(f"the config has settings that this torchapprox does not know: {unknown}")
        values.update({name: kwargs.pop(name) for name in _SETTINGS if name in kwargs})
        try:
            config = cls(**values)
        except TypeError as error:
            raise ValueError(f"the config has a setting of the wrong type: {error}") from error
        config._manifest = manifest
        return (config, kwargs) if return_unused_kwargs else config


def as_approx_config(config: LayerConfig | None) -> ApproxConfig:
    """A validated copy of `config`, so that a patch never shares or changes its caller's."""
    if config is None:
        return ApproxConfig()
    if not isinstance(config, LayerConfig):
        raise TypeError(
            f"config must be an ApproxConfig, not {type(config).__name__} (batches go in calibration=)"
        )
    return ApproxConfig(**{name: getattr(config, name) for name in _SETTINGS if hasattr(config, name)})


def is_ours(quantization_config: Any) -> bool:
    """Whether a model's `quantization_config` is torchapprox's. It is a dict until the model is loaded."""
    if isinstance(quantization_config, Mapping):
        return quantization_config.get("quant_method") == QUANT_METHOD
    return isinstance(quantization_config, ApproxConfig)


def configs_within(config: PreTrainedConfig) -> Iterator[PreTrainedConfig]:
    """A model's config, and those of its parts, such as its text and vision towers."""
    yield config
    for value in list(vars(config).values()):
        if isinstance(value, PreTrainedConfig):
            yield from configs_within(value)


def _as_globs(globs: Any, setting: str) -> tuple[str, ...]:
    if isinstance(globs, str):
        return (globs,)
    if not isinstance(globs, list | tuple | set) or not all(isinstance(glob, str) for glob in globs):
        raise ValueError(f"{setting} takes globs on module names, as strings, not {globs!r}")
    return tuple(sorted(globs) if isinstance(globs, set) else globs)


def _as_settings(settings: Any, glob: str) -> dict[str, Any]:
    if isinstance(settings, LayerConfig):
        return {name: getattr(settings, name) for name in _LAYER_SETTINGS}
    if not isinstance(settings, Mapping):
        raise ValueError(f"overrides for {glob!r} must be a dict of settings or a config, not {settings!r}")
    if unknown := [name for name in settings if name not in _LAYER_SETTINGS]:
        raise ValueError(
            f"overrides for {glob!r} has unknown settings {unknown}; choose from {_LAYER_SETTINGS}"
        )
    return dict(settings)
