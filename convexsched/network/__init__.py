"""Networks: several links that share batteries, the air or their bits.

`solve`, `max_throughput`, `min_energy`, `verify` and `compare` take a `Network` in place of a
`Problem`, and `plot_schedule` draws its result.
"""

from convexsched.model.network.parts import Link, Network, Node, Transfer
from convexsched.model.network.schedule import NetworkSchedule
from convexsched.plots.network import plot_region
from convexsched.proof.network.certificate import NetworkCertificate
from convexsched.tasks.region import Region, departure_region

__all__ = [
    "Link",
    "Network",
    "NetworkCertificate",
    "NetworkSchedule",
    "Node",
    "Region",
    "Transfer",
    "departure_region",
    "plot_region",
]
