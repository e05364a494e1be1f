import numpy as np
import pytest

from dlmp.streamer.align.sorted_chunk import sort_chunk
from dlmp.streamer.frames import Frames


@pytest.mark.parametrize(
    ("device", "time_ns"),
    [
        ([3, 0, 1] * 3, [0, 0, 0, 4, 4, 4, 25, 25, 25]),
        ([0, 1, 1, 0], [0, 0, 4, 4]),
        ([0, 1, 0, 1], [0, 0, 4, 5]),
        ([0, 1, 0, 1, 0, 1], [0, 0, 14, 14, 4, 4]),
        ([0, 1, 0, 1, 0, 1], [0, 0, 4, 4, 4, 4]),
        ([1, 1, 1, 1], [0, 0, 4, 4]),
    ],
)
def test_frames_in_step_or_nearly_so_come_once_each_by_device_and_time(device, time_ns):
    values = np.column_stack([device, time_ns] * 2).astype(float)
    chunk, found = sort_chunk(Frames(tuple("abcd"), *map(np.array, (device, time_ns)), values), 10)
    expected = [list(pair) for pair in sorted(set(zip(device, time_ns, strict=True)))]
    assert np.column_stack([chunk.device, chunk.time_ns]).tolist() == expected
    assert found[:, :2].tolist() == expected
    assert (chunk.row_ns[chunk.row] == chunk.time_ns // 10 * 10).all()
