from .decoder import Decoder as Decoder
from .decoder import default_decoder as default_decoder
from .evaluation import measure_logical_errors as measure_logical_errors
from .logical_errors import LogicalErrors as LogicalErrors
from .names import NotDecodableError as NotDecodableError
from .priors import default_prior as default_prior
from .priors import si1000_prior as si1000_prior
from .si1000 import with_si1000_noise as with_si1000_noise
