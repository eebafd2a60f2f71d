"""Impossible values are refused by name, and a flag that can have no effect gets a warning."""

from pathlib import Path

import numpy as np
import pytest

from tests.support import write_streamer


@pytest.fixture
def run(cli, small):
    write_streamer(small, "in", 8)
    np.save("velocity.npy", np.full((30, 50), 1500.0))
    return lambda command, flags: cli(command, "in", *["velocity.npy"] * (command == "image"), "out", *flags.split())


@pytest.mark.parametrize(
    "flags",
    [
        "--receiver-depth 9000", "--source-depth 500", "--receiver-depth 30 --water-depth 20", "--water-depth 5000",
        "--band 200 300", "--mute 9", "--wavelet-window 0 9", "--stack-velocity 1.5", "--dt 4", "--dt 1e-9",
        "--receiver-spacing 9000", "--shot-spacing 0.001", "--near-offset 1e5",
        "image --dz 500", "image --dz 90", "image --dz 0.001", "image --max-frequency 900 --dz 5",
    ],
)  # fmt: skip
def test_an_impossible_value_is_refused_by_name(run, flags):
    command, flags = ("image", flags[6:]) if flags.startswith("image") else ("run", flags)
    status, _, error = run(command, flags)
    assert (
        status == 1
        and flags.split()[0] in error.splitlines()[-1]
        and "memory" not in error
        and not Path("out").exists()
    )


@pytest.mark.parametrize(
    ("flags", "idle"),
    [
        ("--method srme --accelerate multigrid --sigma 0.1", "--accelerate --sigma"),
        (
            "--method water-layer --iterations 5 --band 5 50 --padding 2 --mute 0.1",
            "--iterations --band --padding --mute",
        ),
        ("--no-polish --subtraction pattern --water-depth 150 --water-velocity 1500", "--subtraction"),
        ("--far-first --shot-spacing 15 --stack-velocity 1500", "--far-first --shot-spacing --stack-velocity"),
        ("--near-offset 45 --receiver-spacing 15 --shot-spacing 15 --feet --header sx=181:i4", "--feet --header"),
        ("--field --water-depth 150 --iterations 5 --subtraction l2 --gaps nmo", ""),
    ],
)
def test_a_flag_without_effect_gets_a_warning(run, flags, idle):
    status, _, messages = run("run", flags)
    warned = {line.split()[1] for line in messages.splitlines() if "has no effect" in line}
    assert status == 0 and warned == set(idle.split())


def test_the_other_commands_warn_too(run, cli):
    assert "--iterations has no effect" in run("image", "--dz 5 --method rtm --iterations 3")[2]
    assert (
        "--filter-length has no effect"
        in cli("subtract", "in", "in", "out", "--method", "pattern", "--filter-length", 0.05)[2]
    )
