"""Any `sinter.Decoder`, through either of the two methods that sinter lets it implement."""

import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import stim

from ...core.arrays import Array
from ...core.errors import InputError


def compile_sinter(decoder: Any, prior: stim.DetectorErrorModel) -> Callable[[Array], Array]:
    if hasattr(decoder, "compile_decoder_for_dem"):
        with suppress(NotImplementedError):
            compiled = decoder.compile_decoder_for_dem(dem=prior)
            return lambda events: compiled.decode_shots_bit_packed(bit_packed_detection_event_data=events)
    if not hasattr(decoder, "decode_via_files"):
        raise InputError(f"a decoder is a name or a sinter.Decoder, not a {type(decoder).__name__}")

    def predict(events: Array) -> Array:
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            prior.to_file(folder / "prior.dem")
            events.tofile(folder / "events.b8")
            decoder.decode_via_files(
                num_shots=len(events),
                num_dets=prior.num_detectors,
                num_obs=prior.num_observables,
                dem_path=folder / "prior.dem",
                dets_b8_in_path=folder / "events.b8",
                obs_predictions_b8_out_path=folder / "flips.b8",
                tmp_dir=folder,
            )
            return np.fromfile(folder / "flips.b8", np.uint8).reshape(len(events), -1)

    return predict
