"""A model whose weights were changed does not keep the verdict of the one that was tested."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import ddvms_jax as dv

LATER = 15 + 0.05 * np.arange(10)


def cast(rom, convert):
    return jax.tree.map(lambda x: convert(x) if eqx.is_inexact_array(x) else x, rom)


def by_tree_at(rom):
    return eqx.tree_at(lambda x: x.model.closure.linear, rom, 1.0001 * rom.model.closure.linear)


def by_optax(rom):
    def loss(rom):
        return jnp.sum(rom.integrate(np.ones(2), LATER, inputs=np.zeros(10)) ** 2)

    optimizer = optax.sgd(1e-4)
    updates, _ = optimizer.update(eqx.filter_grad(loss)(rom), optimizer.init(rom))
    return eqx.apply_updates(rom, updates)


def by_replace(rom):
    model = rom.model.with_closure(replace(rom.model.closure, constant=np.ones(2)))
    return replace(rom, dynamics=replace(rom.dynamics, model=model))


def by_its_modes(rom):
    return eqx.tree_at(lambda x: x.basis.wide_modes, rom, 2 * rom.basis.wide_modes)


@pytest.mark.parametrize("edit", [by_tree_at, by_optax, by_replace, by_its_modes])
def test_an_edited_model_has_no_verdict_even_from_its_file(oscillator, edit, tmp_path):
    assert oscillator.trust
    edited = edit(oscillator)
    edited.save(tmp_path / "edited.h5")
    for rom in (edited, dv.load(tmp_path / "edited.h5")):
        assert rom.trust.verdict == "unknown"
        assert "weights were changed" in rom.trust.reason
        assert not {"expected", "score", "bounded"} & set(dict(rom.rows()))
        with pytest.raises(dv.InputError, match="weights were changed"):
            rom.band(LATER, inputs=np.zeros(10))
    assert oscillator.trust


def test_a_model_that_was_not_back_tested_loses_its_score(rom):
    assert "score" in dict(rom.rows())
    assert "score" not in dict(by_tree_at(rom).rows())


@pytest.mark.parametrize("kind", ["oscillator", "resonator"])
def test_casts_moves_files_and_jit_are_no_edits(kind, request, tmp_path):
    rom = request.getfixturevalue(kind)
    single = cast(rom, lambda x: jnp.asarray(x, "float32"))
    single.save(tmp_path / "single.h5")
    for same in (
        single,
        cast(single, lambda x: np.asarray(x, float)),
        cast(rom, lambda x: np.asarray(x, "float32")),
        jax.device_put(rom),
        jax.jit(lambda x: x)(rom),
        dv.load(tmp_path / "single.h5"),
    ):
        assert same.trust.headline() == rom.trust.headline()
        assert "expected" in dict(same.rows())
