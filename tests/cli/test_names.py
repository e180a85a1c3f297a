"""The names of a user's layers and options stay text, and stay apart."""

import collections
import csv
from pathlib import Path

import pytest
from torch import nn

import uep_torch as uep
from tests.cli.small_task import COMPARE, register, table
from uep_torch.experiments import report


def test_a_layer_called_all_leaves_the_models_curves_alone(uep_command, events):
    register(model=lambda: nn.Sequential(collections.OrderedDict(all=nn.Linear(4, 4), last=nn.Linear(4, 4))))
    uep_command("train own --tmax 2 --epochs 1 --run-dir run")
    assert [len(events("run")[f"recovered/{name}"]) for name in ("all", "all_(layer)")] == [1, 1]


@pytest.mark.parametrize("name", ["a,b", 'a"b', "=1+1", "'=a", "a\nb"])
def test_a_layers_name_stays_text_in_the_metrics_of_a_resumed_run(uep_command, events, name):
    register(model=lambda: nn.Sequential(collections.OrderedDict({name: nn.Linear(4, 4)})))
    for epochs in (1, 2):
        uep_command(f"train own --tmax 4 --run-dir run --resume --epochs {epochs}")
    with Path("run/metrics.csv").open(newline="") as file:
        header, *rows = csv.reader(file)
    assert header[-1] == "'" * ("=" in name) + f"{name}_waited" and all(row[len(header) - 1] for row in rows)
    assert len(events("run")[f"waited/{name}"]) == 2


def test_options_and_names_stay_text_and_stay_apart(uep_command, drawn):
    uep.register_scheme("_tagged", type("Tagged", (uep.BlockCode,), {"default_options": {"tag": ""}}))
    register()
    tags = ["a+b", "a|b", "A+b", "é" * 140, "é" * 141]
    flags = "--schemes _tagged --options " + " ".join(f"tag={tag}" for tag in tags)
    uep_command(COMPARE, flags, "--tmax 9 --seeds 0 --max-steps 2")
    assert len({row["folder"].casefold() for row in table("runs/compare/results.csv")}) == 5
    printed = uep_command("loss --size 9 --trials 2 --deadlines 1", flags)
    assert "a\\|b" in printed and len({row["run"] for row in table("runs/loss/loss.csv")}) == 5
    assert [len(figure.legends[0].get_texts()) for figure in drawn] == [5, 5]
    report.write_csv(Path("a.csv"), [{"=a": "=b", "c": -1.5, "d": "-x"}])
    assert Path("a.csv").read_text() == "'=a,c,d\n'=b,-1.5,'-x\n"
