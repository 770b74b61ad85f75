"""Networks: several links that share batteries, the air or their bits.

`solve`, `max_throughput`, `min_energy`, `verify` and `compare` take a `Network` in place of a
`Problem`.
"""

from convexsched.model.network.parts import Link, Network, Node, Transfer
from convexsched.model.network.schedule import NetworkSchedule
from convexsched.proof.network.certificate import NetworkCertificate

__all__ = ["Link", "Network", "NetworkCertificate", "NetworkSchedule", "Node", "Transfer"]
