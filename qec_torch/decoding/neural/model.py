"""A trained network with its prior: the decoder that is saved, loaded and given to sinter."""

from pathlib import Path

import numpy as np
import scipy.special
import stim
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from ...core.arrays import Array
from ...core.bits import as_events, pack, unpack
from ...files.text import PathLike
from ..mechanisms import Mechanisms
from ..names import NETWORK
from ..prior.defaults import default_prior
from ..unexplained import shots_numbered
from .guesses import Guess, Guesser
from .layout import Layout
from .memory import Memory
from .network import DecoderNetwork
from .settings import GUESSES, layer_weights
from .storage import reading, write

_KIND = "neural decoder"
_STEPS_AT_ONCE = 4096
"""Shots times steps: so many states stay in the processor's cache."""
_DETECTORS_AT_ONCE = 2**22


class NeuralDecoder(nn.Module):
    """A network that corrects a fast decoder's guess. `fit_decoder` trains one, and `load` reads one.

    It serves as a `sinter.Decoder`. It has a prior of its own, so another only tells it the circuit's
    length, and lets it refuse a circuit that it does not fit.

    Attributes:
        guess: The name of the fast decoder.
        network: Holds all the parameters.
    """

    decoder_name = NETWORK

    def __init__(self, memory: Memory, guess: str, *, width: int, depth: int, seed: int = 0) -> None:
        super().__init__()
        self.memory, self.guess, self.width, self.depth = memory, guess, width, depth
        self._own_guesser: Guesser | None = None
        inputs, doubt = self.guesser().present.shape[1], GUESSES[guess].doubt
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            self.network = DecoderNetwork(
                inputs, memory.errors.observable_count, width=width, depth=depth, doubt=doubt
            ).float()

    @property
    def prior(self) -> stim.DetectorErrorModel:
        """That of the guess, at the length of training."""
        return self.memory.errors.model()

    def guesser(self, memory: Memory | None = None) -> Guesser:
        """For the memory at another length. Default: that of training."""
        if memory not in (None, self.memory):
            return Guesser(self.guess, memory, self.memory)
        self._own_guesser = self._own_guesser or Guesser(self.guess, self.memory, self.memory)
        return self._own_guesser

    def forward(self, guess: Guess, present: Array) -> tuple[Tensor, Tensor]:
        """As the network's, from a guesser's result and its `present`."""
        device = next(self.parameters()).device
        is_half = _is_bfloat16_fast(device)
        bits, places = (
            torch.from_numpy(each.view(np.uint8)).to(device).to(torch.bfloat16 if is_half else torch.float32)
            for each in (unpack(guess.bits, present.shape[1]), present)
        )
        with torch.autocast(device.type, torch.bfloat16, enabled=is_half):
            results: tuple[Tensor, Tensor] = self.network(
                bits, places, torch.tensor(guess.doubts, device=device)
            )
        return results

    def log_odds(self, guess: Guess, present: Array) -> Array:
        """[shots, observables]: that each observable flipped."""
        size = max(1, _STEPS_AT_ONCE // len(present))
        with torch.no_grad():
            parts = [
                self(guess.take(slice(s, s + size)), present)[0] for s in range(0, len(guess.bits), size)
            ]
        wrong = torch.cat(parts).cpu().numpy().astype(np.float64)
        return np.where(guess.flips, -wrong, wrong)

    def probabilities(self, events: ArrayLike, circuit: stim.Circuit | None = None) -> Array:
        """[shots, observables]: that each observable flipped, given events [shots, detectors].

        Args:
            circuit: That of the shots, if it has another number of rounds than in training.
        """
        if circuit is None:
            return CompiledNetwork(self, self.guesser()).probabilities(events)
        return self.compile_decoder_for_dem(dem=default_prior(circuit)).probabilities(events)

    def compile_decoder_for_dem(self, *, dem: stim.DetectorErrorModel) -> "CompiledNetwork":
        return CompiledNetwork(self, self.guesser(self.memory.fitted_to(Mechanisms.of(dem))))

    def decode_via_files(
        self, *, num_shots: int, num_dets: int, num_obs: int, dem_path: Path, dets_b8_in_path: Path,
        obs_predictions_b8_out_path: Path, tmp_dir: Path,
    ) -> None:  # fmt: skip
        """Sinter's `predict` functions call this. Its files may be pipes."""
        compiled = self.compile_decoder_for_dem(dem=stim.DetectorErrorModel.from_file(dem_path))
        with Path(dets_b8_in_path).open("rb") as file:
            size = -(-num_dets // 8)
            events = np.frombuffer(file.read(num_shots * size), np.uint8).reshape(num_shots, size)
        flips = compiled.decode_shots_bit_packed(bit_packed_detection_event_data=events)
        Path(obs_predictions_b8_out_path).write_bytes(flips.tobytes())

    def save(self, path: PathLike) -> None:
        layout = self.memory.layout
        content = {
            "guess": self.guess,
            "width": self.width,
            "depth": self.depth,
            "prior": self.memory.errors.text(),
            "components": torch.from_numpy(layout.components),
            "places": torch.from_numpy(layout.places),
            "period": layout.period,
            "weights": {name: weight.cpu() for name, weight in self.network.state_dict().items()},
        }
        write(path, _KIND, content)

    @staticmethod
    def load(path: PathLike) -> "NeuralDecoder":
        with reading(path, _KIND) as saved:
            errors = Mechanisms.as_written(stim.DetectorErrorModel(saved["prior"]))
            layout = Layout(saved["components"].numpy(), saved["places"].numpy(), saved["period"])
            stored = saved["weights"].values()
            if saved["depth"] > len(stored) or (
                saved["depth"] * layer_weights(saved["width"]) > sum(each.numel() for each in stored)
            ):
                raise ValueError("its width and depth need more weights than it has")
            decoder = NeuralDecoder(
                Memory(errors, layout), saved["guess"], width=saved["width"], depth=saved["depth"]
            )
            decoder.network.load_state_dict(saved["weights"])
            if not all(weight.isfinite().all() for weight in decoder.parameters()):
                raise ValueError("some weights are not finite")
        return decoder

    def __getstate__(self) -> dict[str, object]:
        # Sinter pickles its decoders, and PyMatching's objects do not pickle.
        return self.__dict__ | {"_own_guesser": None}


class CompiledNetwork:
    """For shots of one length. It serves as a `sinter.CompiledDecoder`."""

    def __init__(self, decoder: NeuralDecoder, guesser: Guesser) -> None:
        self._decoder, self._guesser = decoder, guesser

    def probabilities(self, events: ArrayLike) -> Array:
        errors = self._guesser.memory.errors
        packed = as_events(events, errors.detector_count, errors.observable_count)
        size = max(1, _DETECTORS_AT_ONCE // errors.detector_count)
        chances = np.empty((len(packed), errors.observable_count))
        for start in range(0, len(packed), size):
            with shots_numbered(range(start, len(packed))):
                guess = self._guesser(packed[start : start + size])
            chances[start : start + size] = scipy.special.expit(
                self._decoder.log_odds(guess, self._guesser.present)
            )
        return chances

    def decode_shots_bit_packed(self, *, bit_packed_detection_event_data: Array) -> Array:
        return pack(self.probabilities(bit_packed_detection_event_data) > 0.5)


def _is_bfloat16_fast(device: torch.device) -> bool:
    """With instructions of their own, products of matrices are several times faster than in float32."""
    if device.type == "cuda":
        return bool(torch.cuda.is_bf16_supported(including_emulation=False))
    return device.type == "cpu" and bool(getattr(torch.cpu, "_is_avx512_bf16_supported", bool)())
