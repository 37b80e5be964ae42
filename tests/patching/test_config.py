import json

import pytest

import torchapprox as ta


def test_a_config_survives_json_and_means_the_same():
    overrides = {"z.*": {"k": 3}, "*": ta.ApproxConfig.first_order(s=2), "*.fc1": {"method": "circulant"}}
    config = ta.ApproxConfig(k=8, include="*", exclude=["a", "b"], overrides=overrides, fuse=False, seed=3)
    copy = ta.ApproxConfig.from_dict(json.loads(config.to_json_string()))
    assert copy == config
    assert dict(copy) == config.to_dict()
    settings = copy._for_layer("z.fc1")
    assert (settings.method, settings.k, settings.s, settings.residue) == ("circulant", 3, None, "drop")


def test_first_order_takes_the_settings_of_a_patch_too():
    config = ta.ApproxConfig.first_order(s=10, exclude="lm_head")
    assert isinstance(config, ta.ApproxConfig)
    assert (config.s, config.residue, config.basis, config.exclude) == (10, "drop", "online", ("lm_head",))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"include": [3]}, "include takes globs"),
        ({"exclude": 3}, "exclude takes globs"),
        ({"overrides": ["*"]}, "overrides must map"),
        ({"overrides": {"*": 4}}, "must be a dict"),
        ({"overrides": {"*": {"rank": 4}}}, "unknown settings .'rank'"),
        ({"overrides": {"*.fc": {"k": -1}}}, r"overrides for '\*\.fc'"),
        ({"fuse": "no"}, "fuse must be"),
        ({"method": "qr"}, "qr"),
    ],
)
def test_a_wrong_setting_is_named(settings, message):
    with pytest.raises(ValueError, match=message):
        ta.ApproxConfig(**settings)
