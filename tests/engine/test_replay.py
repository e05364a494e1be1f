import pytest

from dlmp.common.errors import InputError
from dlmp.engine.replay import Replay
from dlmp.streamer.recording import write_recording
from tests.support.field import made_frames, market


@pytest.mark.parametrize(
    ("factor", "instants", "cause"),
    [(3**0.5, 200, "line to line"), (1e-3, 200, "kilovolts"), (1, 20, "give usable frames")],
)
def test_a_replay_that_clears_nothing_says_why(tmp_path, factor, instants, cause):
    frames = made_frames(instants, step_ns=5 * 10**9)
    frames.values[:, 0] *= factor
    write_recording(path := tmp_path / "a.csv", [frames])
    with pytest.raises(InputError, match=f"no period could be cleared: .*{cause}"):
        list(Replay(market(), [path]).results())
