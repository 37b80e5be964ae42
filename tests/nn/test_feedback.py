import pytest
import torch

from torchapprox.nn.fitting.feedback import Feedback
from torchapprox.ops.linear.rounding import keeps_bounds, round_channels


@pytest.mark.parametrize("bounded", [True, False])
def test_feedback_moves_the_error_off_the_rows_and_keeps_the_bounds(bounded):
    mixing, weight = torch.randn(24, 512), torch.randn(300, 512)
    fresh = torch.randn(200, 24) @ mixing

    def error(codes, scales, rows):
        return ((codes * scales[:, None] - weight) @ rows.T).norm()

    nearest, fed = (
        round_channels(weight, bounded),
        Feedback(torch.randn(128, 24) @ mixing, 1).round(weight, bounded),
    )
    assert error(*fed, fresh) < 0.6 * error(*nearest, fresh)
    assert error(*fed, torch.eye(512)) < 1.1 * error(*nearest, torch.eye(512))
    assert fed[0].min() >= -127 and (keeps_bounds(fed[0]) or not bounded)


def test_rows_of_zeros_leave_the_nearest_codes():
    weight = torch.randn(20, 64)
    assert torch.equal(Feedback(torch.zeros(8, 64), 1).round(weight, True)[0], round_channels(weight)[0])
