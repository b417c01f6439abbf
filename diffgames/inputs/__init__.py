"""What bad input gets: the error, the limits on size, and checks on options and arrays."""

from diffgames.inputs.errors import (
    DataError,
    first_line,
    is_concrete,
    quoted,
    require_known,
    shortened,
    unknown,
    warn,
)
from diffgames.inputs.options import as_key, as_names, as_positive, require_count
