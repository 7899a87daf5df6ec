"""`[units]`: what is accepted, the labels, and the factors."""

import pytest
from support import python

import firedrake_sparse as fs

SI = fs.Units(length="m", state="°C", power="W", time="s")


def test_the_labels_follow_from_the_keys():
    units = fs.Units(length="mm", state="degC", power="kW")
    assert [units.of_size(dim) for dim in (1, 2, 3)] == ["mm", "mm²", "mm³"]
    assert (units.of_total(3), units.of_total(2)) == ("kW", "kW/mm")
    for dim in (2, 3):
        assert units.of_density(dim, is_distributed=True) == "kW/mm³"
        assert units.of_density(dim, is_distributed=False) == "kW/mm²"
    assert units.of_state == "°C"


def test_a_label_is_empty_unless_all_of_its_parts_are_known():
    power = fs.Units(power="W")
    assert power.of_total(3) == "W"
    assert power.of_total(2) == power.of_density(3, True) == power.of_size(2) == ""
    assert fs.Units(length="m").of_total(2) == ""
    assert (power.of_state, power.state_name, power.length_factor("mm")) == ("", "state", None)


@pytest.mark.parametrize(
    ("state", "name", "offset"),
    [
        ("°C", "temperature", 273.15),
        ("C", "temperature", 273.15),
        ("degC", "temperature", 273.15),
        ("Celsius", "temperature", 273.15),
        ("K", "temperature", 0),
        ("kelvin", "temperature", 0),
        ("°F", "temperature", None),
        ("mK", "temperature", None),
        ("V", "state", None),
        ("mol/m³", "state", None),
        ("9**9**9", "state", None),
    ],
)
def test_a_temperature_is_known_by_its_unit(state, name, offset):
    units = fs.Units(state=state)
    assert (units.state_name, units.kelvin_offset) == (name, offset)


@pytest.mark.parametrize(
    ("stated", "length", "factor"),
    [
        ("mm", "m", 1e-3),
        ("µm", "mm", 1e-3),
        ("μm", "m", 1e-6),
        ("in", "mm", 25.4),
        ("ft", "inch", 12),
        ("metres", "cm", 100),
        ("s", "m", None),
        ("px", "m", None),
    ],
)
def test_lengths_convert_by_their_definitions(stated, length, factor):
    assert fs.Units(length=length).length_factor(stated) == factor


def test_only_metres_and_watts_suit_physical_constants():
    assert SI.is_in_metres_and_watts
    assert fs.Units(length="metre", power="J/s").is_in_metres_and_watts
    assert not fs.Units(length="mm", power="W").is_in_metres_and_watts
    assert not fs.Units(length="m", power="kW").is_in_metres_and_watts
    assert not fs.Units(length="m").is_in_metres_and_watts


@pytest.mark.parametrize(
    ("key", "unit"),
    [
        ("length", "W"),
        ("length", "9**9**9"),
        ("length", "m^9^9^9"),
        ("length", "m⁹⁹⁹"),
        ("length", "2 m"),
        ("length", "m/"),
        ("length", "m//m"),
        ("length", "nan"),
        ("length", 1e-3),
        ("power", "°C"),
        ("power", "J"),
        ("time", "m"),
        ("state", " "),
        ("state", "a\nb"),
        ("state", "K" * 41),
    ],
)
def test_a_wrong_unit_is_refused_by_its_key(key, unit):
    with pytest.raises(fs.InputError, match=rf"^units\.{key}: "):
        fs.Units(**{key: unit})


def test_metres_watts_and_degrees_need_no_pint():
    program = (
        "import sys, firedrake_sparse as fs\n"
        "units = fs.Units(length='m', state='°C', power='W', time='s')\n"
        "assert units.is_in_metres_and_watts and units.is_temperature\n"
        "assert 'pint' not in sys.modules\n"
    )
    python("-c", program)
