"""One rank of `test_steps.py`."""

import warnings

import failing_scenarios
import sound_scenarios


def run(name, *arguments):
    warnings.simplefilter("ignore")
    return (vars(failing_scenarios) | vars(sound_scenarios))[name](*arguments)
