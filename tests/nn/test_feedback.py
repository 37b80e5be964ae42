import pytest
import torch

from torchapprox.nn.fitting.feedback import find_feedback
from torchapprox.ops.linear.coding import round_residue
from torchapprox.ops.linear.layout import unpack_codes
from torchapprox.ops.linear.rounding import channels_within_bounds


@pytest.mark.parametrize(
    ("bits", "bounded", "width"), [(8, True, 512), (8, False, 512), (4, True, 2048), (5, True, 2048)]
)
def test_feedback_moves_the_error_off_the_rows_and_keeps_the_bounds(kernel, bits, bounded, width):
    mixing, weight = torch.randn(24, width), torch.randn(300 if bits == 8 else 32, width)
    fresh = torch.randn(200, 24) @ mixing

    def error(codes, scales, rows):
        return (((unpack_codes(codes) * scales[:, None])[: len(weight)] - weight) @ rows.T).norm()

    nearest = round_residue(weight, bits, bounded)
    fed = round_residue(weight, bits, bounded, find_feedback(torch.randn(128, 24) @ mixing, 1, bits))
    assert error(*fed, fresh) < 0.6 * error(*nearest, fresh)
    assert error(*fed, torch.eye(width)) < 1.1 * error(*nearest, torch.eye(width))
    codes = unpack_codes(fed[0])
    assert codes.min() >= -127 and (channels_within_bounds(codes).all() or not bounded)


def test_rows_of_zeros_leave_the_nearest_codes(kernel):
    weight, feedback = torch.randn(20, 64), find_feedback(torch.zeros(8, 64), 1, 8)
    assert torch.equal(round_residue(weight, 8, True, feedback)[0], round_residue(weight, 8)[0])
