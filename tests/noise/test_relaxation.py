import demfit


def test_dephasing_is_a_z_error():
    """With T2 far below T1, a wait gives X and Y alike, and mostly Z."""
    overrides = {"idle": "twirl", "t1_us.D1": 100.0, "t2_us.D1": 1.0}
    circuit = demfit.Simulation(noise="device", rounds=2, overrides=overrides).circuit
    channels = [op.gate_args_copy() for op in circuit.flattened() if op.name == "PAULI_CHANNEL_1"]
    assert all(p_x == p_y for p_x, p_y, _ in channels)
    assert any(p_z > 100 * p_x for p_x, _, p_z in channels)
