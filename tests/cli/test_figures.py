"""Pictures that can go into a paper."""

import csv
import errno
import itertools
from pathlib import Path

import numpy as np
import pytest
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

from uep_torch.cli import build_parser
from uep_torch.experiments import report
from uep_torch.experiments.loss import matrix_files
from uep_torch.registry import BUILT_IN

LOSS = "loss --schemes ew --size 9 --trials 2"
COMPARE = (
    "compare --offline --schemes exact ew --tmax 2 --lr 0.05 --epochs 1 --epoch-steps 4 --eval-every 2 "
    "--seeds 0 --jobs 1"
)
COMMANDS = {"loss": LOSS, "compare": COMPARE, "decoding": "reproduce decoding"}
POLYNOMIAL = Path(__file__).parents[2] / "examples" / "polynomial.py"


@pytest.fixture
def drawn(monkeypatch):
    """The figures that are saved."""
    figures, real = [], Figure.savefig
    monkeypatch.setattr(Figure, "savefig", lambda self, *a, **k: (figures.append(self), real(self, *a, **k)))
    return figures


@pytest.mark.parametrize("name", COMMANDS)
def test_a_command_writes_pdf_and_svg(uep_command, name):
    assert "paper/fig.pdf" in uep_command(COMMANDS[name], "--out paper/fig.pdf")
    assert (pdf := Path("paper/fig.pdf").read_bytes()).startswith(b"%PDF") and b"/Type3" not in pdf
    uep_command(COMMANDS[name], "--out folder --format svg")
    assert "<svg" in Path(f"folder/{name}.svg").read_text() and not list(Path("folder").glob("*.png"))


def test_a_folder_that_is_named_as_a_picture_stays_a_folder_and_one_file_takes_one_figure(uep_command):
    Path("fig.pdf").mkdir(), uep_command(LOSS, "--out fig.pdf")
    assert Path("fig.pdf/loss.png").exists()
    assert "--format svg" in uep_command("reproduce decoding bound --out fig.svg", status=1)


def test_titles_use_words_and_exact_has_no_points_at_time_zero(uep_command, drawn, events):
    uep_command(COMPARE)
    assert "learning rate 0.05" in drawn[0].get_suptitle() and "lr0.05" not in drawn[0].get_suptitle()
    tags = [events(next(Path("runs/compare").glob(f"{name}-*")) / "seed0") for name in ("exact", "ew")]
    assert ["by_simulated_time/test_accuracy" in each for each in tags] == [False, True]


#: How linear RGB looks with no green, red or blue cones (Machado, Oliveira and Fernandes, 2009).
BLINDNESS = {
    "deuteranopia": [[0.367, 0.861, -0.228], [0.280, 0.673, 0.047], [-0.012, 0.043, 0.969]],
    "protanopia": [[0.152, 1.053, -0.205], [0.115, 0.786, 0.099], [-0.004, -0.048, 1.052]],
    "tritanopia": [[1.256, -0.077, -0.179], [-0.078, 0.931, 0.148], [0.005, 0.691, 0.304]],
}


@pytest.mark.parametrize("kind", BLINDNESS)
def test_colour_blind_readers_can_tell_the_schemes_apart(kind):
    def distance(*colours):
        seen = (np.array([to_rgb(each) for each in colours]) ** 2.2 @ np.array(BLINDNESS[kind]).T).clip(0, 1)
        return np.linalg.norm(np.subtract(*seen ** (1 / 2.2)))

    assert min(distance(*pair) for pair in itertools.combinations(map(report.colour, BUILT_IN), 2)) > 0.15
    assert distance(report.colour("uncoded"), report.colour("ew")) > 0.7
    assert distance(report.colour("now"), report.colour("ew")) > 0.5


@pytest.mark.parametrize("span", [(1.1, 1.3), (120, 280), (3.5, 9), (4, 90), (0.2, 5000)], ids=str)
def test_a_time_axis_has_several_labelled_ticks(span):
    _, (axes,) = report.panels(1, 1)
    axes.plot(span, [0, 1]), report.log_time(axes)
    low, high = axes.get_xlim()
    assert sum(low <= tick <= high for tick in axes.get_xticks()) >= 3


@pytest.mark.parametrize("span", [(1800, 12400), (2200, 10500), (3500, 12500), (9000, 72000)], ids=str)
def test_the_labels_of_a_narrow_time_axis_do_not_overlap(span):
    figure, axes = report.panels(3, 3)
    axes[0].plot(span, [0, 1]), report.log_time(axes[0])
    figure.draw_without_rendering()
    low, high = axes[0].get_xlim()
    shown = [each for each in axes[0].get_xticklabels() if low <= each.get_position()[0] <= high]
    boxes = [each.get_window_extent() for each in shown]
    assert len(boxes) >= 3 and all(left.x1 < right.x0 for left, right in itertools.pairwise(boxes))


def test_small_losses_get_a_logarithmic_axis_and_their_digits(uep_command, drawn):
    Path("near.py").write_text(
        "import uep_torch as uep\n"
        "class Near(uep.BlockCode):\n"
        "    default_options = {'error': 0.1}\n"
        "    def decode(self, replies, state): return (1 + self.options['error']) * super().decode(replies, "
        "state)\nuep.register_scheme('near', Near)\n"
    )
    printed = uep_command(
        "loss --plugin near.py --schemes near --options error=1e-2 error=1e-3 --size 9 --trials 2"
    )
    assert "| 0.0001 " in printed and "| 1e-06 " in printed
    assert drawn[0].axes[2].get_yscale() == "log" and drawn[0].axes[2].get_ylim()[0] < 1e-6


def test_the_recovery_threshold_is_drawn_among_many_workers(uep_command):
    uep_command("loss --schemes mds --workers 500 --size 9 --trials 2 --deadlines 1")
    losses = {
        row["x"]: float(row["loss"])
        for row in csv.DictReader(Path("runs/loss/loss.csv").read_text().splitlines())
    }
    assert losses["8"] == 1 and losses["9"] < 1e-9


def test_a_dollar_in_a_files_name_is_drawn_as_it_is(uep_command, drawn):
    np.savez(r"a$\x$.npz", a=np.eye(3), b=np.eye(3))
    uep_command("loss --schemes ew --trials 2 --matrices", Path(r"a$\x$.npz"))
    assert r"a$\x$.npz" in drawn[0].get_suptitle()


def test_it_says_when_the_simulation_hides_some_codes_rounding(uep_command):
    command = ("loss --size 9 --trials 2 --plugin", POLYNOMIAL, "--schemes mds polynomial")
    assert "does not decode mds" in (printed := uep_command(*command)) and "--backend coded" in printed
    assert "does not decode" not in uep_command(*command, "--backend coded") + uep_command(LOSS)


def test_a_full_disk_leaves_the_earlier_pair_of_files(uep_command, monkeypatch):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    uep_command(LOSS)
    before = {path: path.read_bytes() for path in Path("runs/loss").iterdir()}
    monkeypatch.setattr(Figure, "savefig", full)
    assert "free space" in uep_command(LOSS, "--seed 1", status=1)
    assert {path: path.read_bytes() for path in Path("runs/loss").iterdir()} == before


@pytest.mark.parametrize(
    "error", [MemoryError(), RuntimeError("DefaultCPUAllocator: can't allocate memory")], ids=repr
)
def test_a_sound_file_is_not_called_damaged_when_memory_runs_out(uep_command, monkeypatch, error):
    def load(path):
        raise error

    np.savez("both.npz", a=np.eye(3), b=np.eye(3)), monkeypatch.setattr(matrix_files, "_load", load)
    assert "memory ran out while reading" in uep_command("loss --matrices both.npz", status=1)


@pytest.mark.parametrize("command", [LOSS, COMPARE.replace("exact ", "")], ids=["loss", "compare"])
def test_a_repeated_flag_for_a_list_sweeps(uep_command, drawn, command):
    uep_command(command, "--slowdowns 4 4 --slowdowns 8 8")
    assert [text.get_text() for text in drawn[0].legends[0].get_texts()] == [
        "ew, slowdowns 4 4",
        "ew, slowdowns 8 8",
    ]


def test_any_other_repeated_flag_is_warned_of(capsys):
    build_parser().parse_args(["compare", "--lr", "0.1", "--lr", "0.2"])
    assert "--lr is given more than once" in capsys.readouterr().err


def test_a_table_of_the_users_beside_the_picture_is_left_alone(uep_command):
    Path("times.csv").write_text("1.5\n")
    assert "holds something else" in uep_command(LOSS, "--out times.pdf", status=1)
