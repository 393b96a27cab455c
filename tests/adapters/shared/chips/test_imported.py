from qec_torch.adapters.shared.chips.imported import Account
from qec_torch.pulses.chip.description import Chip, Qubit


def test_the_account_of_a_large_chip_is_short():
    names, account = [f"q{index}" for index in range(105)], Account()
    for index, name in enumerate(names):
        account.take("T1", name)
        (account.take if index else account.assume)("T2", name)
    account.leave("drift", *names[:20])
    assert str(account.of(Chip(qubits=dict.fromkeys(names, Qubit())))).splitlines() == [
        "chip: 105 qubits and 0 pairs",
        "Took:",
        "  - T1 (all 105 qubits)",
        "  - T2 (all qubits but q0)",
        "Assumed:",
        "  - T2 (q0)",
        "Left:",
        "  - drift (q0, q1, q2, q3, q4, q5, q6, q7 and 12 more)",
    ]
