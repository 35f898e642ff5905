"""Models that an earlier release saved still open, and give what they gave then.

Beside each `formats/models/NAME.h5`, `NAME.npz` holds a short run that follows its training data,
and what `results_of` gave for it in the release that wrote the file.
"""

import json
import pkgutil
from dataclasses import dataclass
from importlib import import_module
from inspect import isabstract
from pathlib import Path

import h5py
import numpy as np
import pytest
from helpers import python

import ddvms_jax as dv
from ddvms_jax.arrays import namespace
from ddvms_jax.data.storable import KINDS, Storable
from ddvms_jax.dynamics.features import Block

FORMATS = Path(__file__).with_name("formats")
MODELS = FORMATS / "models"
NAMES = sorted(path.stem for path in MODELS.glob("*.h5") if path.stem != "outside")
#: Tags that no release has written to a file.
NEVER_WRITTEN = {
    "Ensemble": "a model holds its dynamics and its perturbations apart",
    "Correction": "it is added to the closure before a model is returned",
    "PackedOperators": "it is a layout that only time loops use",
    "Sources": "a basis is saved without the paths of its data",
}

pytestmark = pytest.mark.filterwarnings("ignore::ddvms_jax.ExtrapolationWarning")


def results_of(rom, kept):
    times, states, inputs = kept["times"], kept["states"], kept.get("inputs")

    def drive(rows):
        given = {"inputs": None if inputs is None else inputs[rows]}
        return given | {"parameters": kept.get("parameters")}

    recent, later, whole = slice(12), slice(12, None), slice(None)
    history = dv.Snapshots(states[recent], times[recent], **drive(recent))
    results = {
        "forecast": rom.forecast(times, inputs=inputs),
        "forecast_after": rom.forecast(times[later], after=history, **drive(later)),
        "predict": rom.predict(states[0], times, **drive(whole)),
        "noise": rom.noise,
    }
    if rom.memory is not None:
        results["duration"] = rom.memory.duration
    if "claimed_error" in kept:
        results["claimed_error"] = rom.trust.error(times)
    if "drag" in kept:
        results["drag"] = rom.outputs(rom.project(states))["drag"]
    return results


def check_results(rom, name):
    with np.load(MODELS / f"{name}.npz") as file:
        kept = dict(file)
    results = results_of(rom, kept)
    assert set(results) == set(kept) - {"times", "states", "inputs", "parameters"}
    for key, found in results.items():
        np.testing.assert_allclose(found, kept[key], rtol=1e-7, atol=1e-8, err_msg=key)


@pytest.mark.parametrize("name", NAMES)
def test_a_kept_model_gives_what_it_gave_and_can_be_saved_again(name, tmp_path):
    rom = dv.load(MODELS / f"{name}.h5")
    check_results(rom, name)
    rom.save(tmp_path / "again.h5")
    again = dv.load(tmp_path / "again.h5")
    check_results(again, name)
    assert str(again) == str(rom)
    assert str(again.selection.table) == str(rom.selection.table)


def test_a_kept_model_with_memory_and_noise_has_the_variance_of_its_data():
    rom = dv.load(MODELS / "memory-noise.h5")
    # It was fitted to u[n] = 1.6 u[n - 1] - 0.9 u[n - 2] + 0.2 w.
    variance = 0.2**2 * 1.9 / (0.1 * (1.9**2 - 1.6**2))
    later = 600 + np.arange(400.0)
    assert rom.sample(later, members=20)[:, 50:].var() == pytest.approx(variance, rel=0.35)
    low, high = rom.band(later, 0.9)
    assert np.mean(high - low) / 2 == pytest.approx(1.645 * np.sqrt(variance), rel=0.25)


def test_an_older_file_finds_classes_from_outside_by_their_bare_names():
    @dataclass(frozen=True)
    class Sines(Block):
        label = "sines"

        def degrees(self, r):
            return np.zeros(r)

        def __call__(self, a, drive=None):
            return namespace(a).sin(a)

    @dataclass(frozen=True)
    class Radial(Sines):  # one of ours has this tag
        reach: float
        label = "bumps"

        def __call__(self, a, drive=None):
            return namespace(a).exp(-((a / self.reach) ** 2))

    check_results(dv.load(MODELS / "outside.h5"), "outside")


NAMESAKES = """
import sys
from ddvms_jax.data.storable import Storable

class Anything(Storable):
    def __init__(self, **parts):
        sys.exit(f"{type(self)} was taken for one of ours")

def define_namesakes():
    for tag in sys.argv[1].split():
        type(tag, (Anything,), {})
        type("Tagged", (Anything,), {}, tag=tag)

define_namesakes()
import ddvms_jax as dv
dv.load_snapshots(sys.argv[2])
for path in sys.argv[3:]:
    dv.load(path)
    define_namesakes()
"""


def test_no_class_from_outside_is_taken_for_one_of_ours_whichever_came_first():
    tags = " ".join(kind.tag for kind in stored_classes())
    paths = [MODELS / f"{name}.h5" for name in NAMES]
    done = python(NAMESAKES, tags, FORMATS / "snapshots-v4.h5", *paths, *paths)
    assert done.returncode == 0, done.stderr


def stored_classes():
    for module in pkgutil.walk_packages(dv.__path__, "ddvms_jax."):
        if not module.name.endswith("__main__"):
            import_module(module.name)

    def descendants(base):
        return {kind for child in base.__subclasses__() for kind in {child, *descendants(child)}}

    return {kind for kind in descendants(Storable) if kind.__module__.startswith("ddvms_jax.")}


def tags_in(item):
    """The record of a choice names its form and its estimator as text."""
    if isinstance(item, list):
        return set().union(*map(tags_in, item))
    if not isinstance(item, dict):
        return set()
    tags = tags_in(list(item.values()))
    if item.get("kind") == "Choice":
        parts = dict(item["parts"]["items"])
        tags |= {parts["form"], *parts.get("method", ())[:1]}
    return tags | {item["kind"]} if "kind" in item else tags


def test_every_concrete_class_has_a_tag_and_no_two_share_one():
    kinds = stored_classes()
    untagged = [kind for kind in kinds if not kind.tag and not isabstract(kind)]
    # A base may have no abstract method, and still be only a base.
    assert [kind for kind in untagged if not kinds & set(kind.__subclasses__())] == []
    assert [kind for kind in kinds if kind.tag and KINDS[kind.tag] is not kind] == []


def test_every_tag_is_in_a_kept_file():
    written = set()
    for path in FORMATS.rglob("*.h5"):
        with h5py.File(path) as file:
            if "structure" in file:
                written |= tags_in(json.loads(file["structure"][()]))
    missing = {kind.tag for kind in stored_classes() if kind.tag} - written
    assert missing <= set(NEVER_WRITTEN), "Add a small file that holds each to tests/formats/."


@pytest.mark.parametrize("path", sorted(FORMATS.glob("studies/*.h5")), ids=lambda x: x.stem)
def test_a_kept_study_answers_as_it_did(path):
    rom = dv.load(path)
    with np.load(path.with_suffix(".npz")) as kept:
        for call in (rom.solve, rom.spread):
            np.testing.assert_allclose(call(kept["case"]), kept[call.__name__], 1e-3, 1e-7)
