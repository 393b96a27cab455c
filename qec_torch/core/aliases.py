"""The types that public signatures share."""

from typing import Any, Protocol, TypeAlias

from numpy.typing import ArrayLike
from scipy.sparse import sparray
from torch import Tensor

Values: TypeAlias = Tensor | ArrayLike
"""What becomes a float tensor: a tensor, a NumPy array, a number, or nested sequences of them."""

Mask: TypeAlias = Values | sparray
"""Boolean [O, P], dense or sparse: which parameters each component can depend on."""


class Drawn(Protocol):
    """A `Batch` or `Pairs`, for code that may not import the policy that draws them."""

    @property
    def values(self) -> Tensor: ...


Candidates: TypeAlias = Values | Drawn
"""What a device runs: values [P] or [B, P] in the parameters' own units, or a policy's draw of them."""

State: TypeAlias = dict[str, Any]
"""What `state_dict` gives. As in torch, the type of each entry depends on its key."""
