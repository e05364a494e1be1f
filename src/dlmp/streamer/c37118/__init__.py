"""IEEE C37.118.2-2011, the protocol that PMUs and concentrators speak."""
