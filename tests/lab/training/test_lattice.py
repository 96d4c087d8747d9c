"""Names that hold across experiments."""

import numpy as np
import pytest

import demfit
from demfit.circuits.template import Template
from demfit.lab.training.lattice import Lattice
from demfit.lab.training.start import StartingModel


def lattice(rounds, basis="Z"):
    return Lattice.of(Template.load(demfit.Simulation(rounds=rounds, basis=basis).circuit))


def test_each_basis_has_its_own_half_of_the_stabilizers_and_one_layout_for_all_rounds():
    z = lattice(3)
    x = lattice(3, "X")
    assert z.decides.sum() == x.decides.sum() == 4  # Although some Y errors flip one detector of each type.
    assert not set(z.site_names[z.decides]) & set(x.site_names[x.decides])
    assert lattice(1).layout == z.layout == lattice(8).layout != x.layout


def test_a_starting_model_gives_stims_probabilities_for_other_rounds():
    short = lattice(7)
    long = lattice(11)
    start = StartingModel.mean_of([short], [short.template], [1])
    assert start.known_share(long) == 1
    # The mean of the same model twice, once with its rates halved, and three times the shots for that.
    halved = Template.load(demfit.Simulation(circuit=short.template.circuit, overrides={"scale": 0.5}).circuit)
    mixed = StartingModel.mean_of([short, short], [short.template, halved], [1, 3])
    true = long.template.table.mechanisms.p
    assert np.median(np.abs(start.template_for(long).table.mechanisms.p / true - 1)) < 1e-6
    assert mixed.template_for(long).table.mechanisms.p == pytest.approx(0.625 * true, rel=0.05)
