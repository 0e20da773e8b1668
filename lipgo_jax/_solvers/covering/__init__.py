"""Non-uniform covering: Evtushenko and Potapov, "Deterministic Global Optimization"."""
