"""IABC: invariant attributes, graph fusion, and a CNN and a GCN branch."""
