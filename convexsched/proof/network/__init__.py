"""The replay and the certificate of a network: one link's, once for each node and each link."""
