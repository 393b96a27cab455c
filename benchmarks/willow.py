"""The optimally calibrated chip beside Willow: python benchmarks/willow.py"""

from qec_torch import adapters, circuits, decoding

WILLOW = {3: 4.95e-3, 5: 2.46e-3, 7: 1.42e-3}
"""With matching and the SI1000 prior, from the paper's supplement."""
ROUNDS, SHOTS = 25, 30_000

if __name__ == "__main__":
    print("| Distance | Detection rate | Logical error per cycle | Willow |\n|" + " --- |" * 4)
    for distance, willow in WILLOW.items():
        circuit = circuits.surface_code(distance, ROUNDS)
        device = adapters.SimulatedDevice(circuit)
        best = device.optimal_values()
        errors = decoding.measure_logical_errors(
            device.noisy_circuit(best), shots=SHOTS, cycles=ROUNDS, prior=decoding.si1000_prior(circuit)
        )
        (low, high), rate = errors.interval, device.factor_graph.mean_rate(device.exact_rates(best)).item()
        print(f"| {distance} | {rate:.3f} | {errors.rate:.2e} ± {(high - low) / 2:.0e} | {willow:.2e} |")
