from .executors import open_executor as open_executor
from .points import grid as grid
from .points import sweep as sweep
from .shots import sweep_logical_errors as sweep_logical_errors
