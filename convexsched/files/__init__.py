"""Problem files, traces and schedules. pandas and Pint are loaded only where a file needs them."""

from convexsched.files import documents, output, units
from convexsched.files.problems import EXAMPLES, load_problem
from convexsched.files.proofs import write_proof
from convexsched.files.schedules import read_schedule, write_schedule
from convexsched.files.traces.read import read_trace
from convexsched.files.traces.series import read_series

__all__ = [
    "EXAMPLES",
    "documents",
    "load_problem",
    "output",
    "read_schedule",
    "read_series",
    "read_trace",
    "units",
    "write_proof",
    "write_schedule",
]
