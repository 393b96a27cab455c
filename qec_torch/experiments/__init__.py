"""The paper's experiments, on simulated devices. `qec-torch reproduce NAME` runs one.

Each is a module with a `Plan` of its sizes, a small `QUICK` plan, and three functions: `measure` gives
plain data, and `findings` and `plot` present them. The longer ones keep those two in `reports/`.
"""

EXPERIMENTS = {
    "surrogate": "Logical error against detection rate (Fig. 2c)",
    "slope": "What sets the slope of that line, one change at a time",
    "exact": "Logical error against detection rate without twirling, in both bases",
    "sensitivities": "Detection rate against noise on each kind of parameter (Fig. S3)",
    "fine-tuning": "Learning after a conventional calibration (Fig. 3, S7)",
    "injected-drift": "Steering the controls and the decoder (Fig. 4)",
    "natural-drift": "The spectrum of logical error under slow drift (Fig. S5)",
    "scrambled": "Recovery from a scrambled policy (Fig. S6)",
    "steering": "Real-time steering, by drift frequency and entropy (Fig. 5a, S8)",
    "scaling": "Convergence from distance 3 to 15 (Fig. 5b, c)",
    "ablation": "Learning with and without the mask",
    "ladder": "From matching to Tesseract with a calibrated prior (Fig. S7e)",
}
